"""From the meters' readings to sufficient statistics, with the noise and the equations that go with them."""
