"""The engines that wrap a ready-made runtime. Each imports its library, so load them lazily."""
