"""The pure core of `calibrate`: MM-Lassos and ridges on pretreated spectra, and their stack."""
