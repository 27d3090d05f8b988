"""A Flask site with sessions, and films behind them. Usage: flask_site.py FOLDER PORT"""

import sys
from pathlib import Path

from flask import Flask, Response, abort, jsonify, request, send_file, session

FOLDER = Path(sys.argv[1])
app = Flask(__name__)
app.secret_key = "for this rig only"


def log_in() -> Response:
    if request.method == "POST":
        # A permanent session is renewed by a cookie on every response.
        session["user"], session.permanent = request.form["username"], True
    return jsonify()


def serve(name: str) -> Response:
    user = session.get("user") or abort(401)
    if name == "me":
        return jsonify(username=user)
    file = FOLDER / (f"{user}.mp4" if name == "mine.mp4" else "film.mp4")
    # With a lifetime, Flask marks the response `public`.
    return send_file(file, max_age=600 if name == "lasting.mp4" else None)


app.add_url_rule("/login/", view_func=log_in, methods=["GET", "POST"])
app.add_url_rule("/<name>", view_func=serve)

if __name__ == "__main__":
    app.run("127.0.0.1", int(sys.argv[2]))
