"""Numbers, angles and dates, as people type them.

These modules read text, and know nothing of any field, calendar or unit. `quantities` reads
numbers, and splits a number from its unit; `angles` reads degrees, minutes and seconds; `dates`
reads dates and times of day.
"""
