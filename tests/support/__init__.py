"""Events, arrays and files for the tests."""
