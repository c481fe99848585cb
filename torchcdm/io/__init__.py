"""Files: those that users bring, those that the library saves, and the HTML page of a report.

Nothing is imported here, so that saving a result loads neither matplotlib nor the readers.
"""
