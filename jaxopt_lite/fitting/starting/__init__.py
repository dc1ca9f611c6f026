"""Starts from the model and the data.

A few pilots get a hard `search` among `draws`. Their answers make a `survey`, by which each curve
is then fitted on its own: from its best match in a `dictionary`, and by more of a search for as
long as its fit stays poor. `symmetries` choose among equal fits.
"""
