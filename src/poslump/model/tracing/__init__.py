"""Costs and constraints as expression graphs.

A user's function is called once with symbols. The graph that this leaves is plain data: it can be
pickled, saved, differentiated over many points at once, examined for convexity, and handed to
CasADi. CasADi's own symbols allow only the last, and turn ``math.sin`` into NaN without a word.
"""
