"""COMTRADE records of phasors, as a .cfg with its .dat or as one .cff. Source: IEEE C37.111, and its Annex H."""

from ybus.recordings.comtrade.source import ComtradeSource, sibling

__all__ = ["ComtradeSource", "sibling"]
