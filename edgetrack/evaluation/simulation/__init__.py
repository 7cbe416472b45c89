"""The two fusion studies: seeded scenes, their scores and their plots."""
