"""Numbers, angles, durations and dates, as people type them.

These modules read text and know nothing of any field. `quantities` reads numbers and angles;
`dates` reads dates, with no regard to a calendar.
"""
