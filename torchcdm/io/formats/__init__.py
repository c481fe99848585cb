"""The saved formats. Each module holds one format's schema, its version and its migrations.

A schema's field names are the names in the file, and they never change. The rest of the library
copies its own values to and from a schema by keyword, so its names are free to.

A reader passes over keys and arrays that it does not know. So an addition that an older release
may safely ignore is a field with a default, and needs no new version. Any other change raises
the version, with a migration from the one before and a sample in `tests/samples/`.
"""
