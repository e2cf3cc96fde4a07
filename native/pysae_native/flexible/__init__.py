"""The flexible unit-level model: a posterior that learns the scale, the errors' shape and their spread."""
