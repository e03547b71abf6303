"""The specifications of the front ends: the caller's arguments, once they have been checked.

A design and its audit both read the same specification. Each builds its own rows from it, so this
package holds what is asked for, and nothing about how to solve it.
"""
