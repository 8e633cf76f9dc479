"""Phasor recordings in CSV, xlsx, Parquet and COMTRADE files, and in C37.118 captures.

Files are parsed once, into a temporary spool on disk, and read back from it in time order. So memory is constant,
rows and files may come in any order, and a fault anywhere is found before a sample is used.
"""
