"""The release, and the version of the formats that it stores."""

VERSION = "0.2.0"
FORMAT = 1
