from jaxboson.cli import app

app(prog_name="jaxboson")
