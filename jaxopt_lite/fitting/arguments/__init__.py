"""The arguments of `curve_fit`, checked and put in order."""
