"""The maths: arrays in, arrays out.

Spectra are shaped (bins, frames, mics), and a quantity of each frame (bins, frames).
"""
