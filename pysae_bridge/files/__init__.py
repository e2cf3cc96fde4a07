"""Reading tables as agencies have them, and writing results whole or not at all."""
