//! The flags that choose a part of a recording or a trace, and how to read it.
