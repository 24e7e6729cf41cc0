import pytest

from wattherd.domain.settings import Settings
from wattherd.runtime.config import load_settings, write_settings
from wattherd.runtime.service import service_names

BARE = "postgresql://ada@db:5432/site?sslmode=require"
SIGNED = "postgresql://ada:p%40ss%2F@db:5432/site?sslmode=require"


@pytest.fixture
def database_url(tmp_path):
    (tmp_path / "secrets").mkdir()
    (tmp_path / "secrets" / "database").write_text("p@ss/\n")

    def loaded(url, role="operator"):
        write_settings(Settings(servers={"database_url": url}), tmp_path / "wattherd.toml")
        return load_settings(tmp_path / "wattherd.toml", role).servers.database_url

    return loaded


@pytest.mark.parametrize("role", [*service_names(), "operator"])
def test_only_the_console_and_the_commands_get_the_databases_password(role, database_url):
    assert database_url(BARE, role) == (SIGNED if role in ("console", "operator") else BARE)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ada:own@db/site",
        "postgresql://ada@db/site?password=own",
        "postgresql:///site",
        "sqlite:////srv/a@b/records.sqlite",
    ],
)
def test_a_database_url_that_needs_no_password_of_ours_is_kept(url, database_url):
    assert database_url(url) == url
