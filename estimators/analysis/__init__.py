"""What a system's sensors can and cannot show, judged from its equations before there are any data."""
