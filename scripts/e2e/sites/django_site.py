"""A Django site with the stock login, and films behind `@login_required`. Usage: django_site.py FOLDER PORT"""

import sys
from pathlib import Path

import django
from django.conf import settings
from django.core.management import call_command
from django.http import FileResponse, HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import redirect
from django.urls import path

FOLDER = Path(sys.argv[1])
FORM = '<form method="post">{% csrf_token %}{{ form }}</form>'
settings.configure(
    SECRET_KEY="for this rig only",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    LOGIN_URL="/login/",
    LOGIN_REDIRECT_URL="/me",
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": FOLDER / "django.db"}},
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {"loaders": [("django.template.loaders.locmem.Loader", {"registration/login.html": FORM})]},
        }
    ],
)
django.setup()

# These need the settings.
from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import User
from django.contrib.auth.views import LoginView


def through_nginx(name: str) -> HttpResponse:
    return HttpResponse(content_type="video/mp4", headers={"X-Accel-Redirect": f"/files/{name}.mp4"})


def own_blob(request: HttpRequest, name: str) -> HttpResponse:
    return through_nginx(name) if name == request.user.username else HttpResponse(status=403)


urlpatterns = [
    path("login/", LoginView.as_view()),
    path("me", login_required(lambda request: JsonResponse({"username": request.user.username}))),
    path("film.mp4", login_required(lambda _: through_nginx("film"))),
    path("direct.mp4", login_required(lambda _: FileResponse((FOLDER / "film.mp4").open("rb")))),
    path("mine.mp4", login_required(lambda request: through_nginx(request.user.username))),
    path("moved.mp4", login_required(lambda request: redirect(f"/blob/{request.user.username}.mp4"))),
    path("blob/<name>.mp4", login_required(own_blob)),
]

if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    for user in ["alice", "bob", *(f"pupil{number}" for number in range(30))]:
        User.objects.create_user(user, password="secret")
    call_command("runserver", f"127.0.0.1:{sys.argv[2]}", "--noreload")
