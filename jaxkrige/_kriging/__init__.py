"""The kriging system and the ways of evaluating it at many targets."""
