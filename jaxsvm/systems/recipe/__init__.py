"""`--method=best`: the stack of methods that suits the data."""

STORED: dict[str, str] = {}
