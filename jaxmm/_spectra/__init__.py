"""What is particular to spectra: their channels, their pretreatments and their spikes."""
