"""Spectra: their axis, their pretreatments, their spikes and the roles of their columns."""
