from studies.compare_fermions import main

if __name__ == "__main__":
    raise SystemExit(main())
