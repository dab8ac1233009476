from pcavars.cli import console

console()
