"""General methods that work on any simulation. The modules are private."""
