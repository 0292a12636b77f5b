"""What each of JAX's operations does to elements. A rule is `rule(target, *operands, **parameters)`."""
