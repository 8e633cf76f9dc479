"""Method `ml` on a utility's own model: the samples correct its records, and follow its switches, taps and capacitors.

The likelihood, the octaves and the noise are those of any other feeder. What differs is the network behind them: a
sparse circuit, with parameters only where the meters can see them, and a random current for each unmetered load.
"""
