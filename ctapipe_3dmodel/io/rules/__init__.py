"""What both entrances obey, stated once."""
