"""The data frames in a file: the bytes of a stream, or a packet capture in pcap or pcapng."""

from ybus.c37118.capture.reading import Capture, is_capture

__all__ = ["Capture", "is_capture"]
