"""Testing each sample against a reference model, and explaining those that fail."""
