"""A Markov chain learnt from a clean record, for sources that have no good equations.

`record` checks and interpolates the record, `analogues` makes a chain's tables from it, `choice`
picks their settings by held-out likelihood, and `chain` and `storage` are what a user meets.
"""
