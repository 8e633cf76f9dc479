"""Method `ml`: maximum likelihood with noise on voltages and currents alike. See docs/method.md."""
