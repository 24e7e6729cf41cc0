from wattherd.cli.main import main

main(prog_name="wattherd")
