"""The stages that only `relay` has. Each ends by naming the `Decision` as the next one."""
