"""A Django site with login sessions: accounts.py DATABASE PORT USER..."""

import sys

import django
from django.conf import settings

database, port, *users = sys.argv[1:]
settings.configure(
    SECRET_KEY="only-for-this-test",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database, "OPTIONS": {"timeout": 30}}},
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],  # quick
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "OPTIONS": {"loaders": [("django.template.loaders.locmem.Loader", {"registration/login.html": "{{ csrf_token }}"})]},
    }],
    LOGIN_URL="/login",
    LOGIN_REDIRECT_URL="/account",
    LOGOUT_REDIRECT_URL="/",
)
django.setup()

# These need the settings.
from django.contrib.auth import get_user, views
from django.contrib.auth.decorators import login_required
from django.contrib.auth.models import User
from django.contrib.sessions.backends.db import SessionStore
from django.core.management import call_command
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_control


def greet(request):
    return HttpResponse(f"Hello, {request.user}")


def careless(request):
    """Read the session behind the middleware's back, so that no Vary is sent."""
    inner = HttpRequest()
    inner.session = SessionStore(request.COOKIES.get("sessionid"))
    return HttpResponse(f"Hello, {get_user(inner)}")


urlpatterns = [
    path("", greet),
    path("account", login_required(greet)),
    path("cached", cache_control(max_age=600)(greet)),
    path("careless", careless),
    path("login", views.LoginView.as_view()),
    path("logout", views.LogoutView.as_view()),
]

call_command("migrate", verbosity=0)
for name in users:
    User.objects.create_user(name, password=f"password-of-{name}")
run("127.0.0.1", int(port), get_wsgi_application(), threading=True)
