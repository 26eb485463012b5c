"""The effects and priors that are built in, one to a file, each written as a user would write one."""
