"""Small models, where overhead is all of the time: one in a loop, or a stack of them."""
