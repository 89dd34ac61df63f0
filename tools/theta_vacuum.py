from studies.theta_vacuum import main

if __name__ == "__main__":
    raise SystemExit(main())
