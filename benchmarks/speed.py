"""Every speed comparison, in one run: `make bench`."""

from benchmarks import estimator_speed, service_speed

if __name__ == "__main__":
    estimator_speed.main()
    print()
    service_speed.main()
