"""Planning a survey: how many units to sample in each domain."""
