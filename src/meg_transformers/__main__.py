from meg_transformers.cli.main import main

main()
