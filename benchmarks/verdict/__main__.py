from benchmarks.verdict.power import main

main()
