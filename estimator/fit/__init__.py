"""The errors-in-variables fit of the admittances, the meters' gains and their noise to sufficient statistics."""
