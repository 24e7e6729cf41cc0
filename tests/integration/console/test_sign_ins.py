from tests.support.servers import wait_for
from wattherd.domain.tokens import digest
from wattherd.storage.redis.snapshot import RedisSnapshot


def sign_in(site, token):
    """A browser, and a client with what its page sends to the API."""
    browser = site.client()
    reply = browser.post("pass", headers={"Authorization": f"Bearer {token}"})
    return browser, site.client(reply.json()["sign_in"])


def opens(site, browser, page):
    return browser.get(f"{site.url}/").is_success, page.get("sessions").is_success


def test_signing_out_ends_that_sign_in_on_the_server_and_nothing_else(site):
    token = site.issue("read-only")["token"]
    (browser, page), elsewhere = sign_in(site, token), sign_in(site, token)
    assert opens(site, browser, page) == (True, True)
    assert page.post(f"{site.path('a')}/stop").status_code == 403
    assert page.delete("pass").status_code == 204
    assert opens(site, browser, page) == (False, False)
    assert opens(site, *elsewhere) == (True, True)
    program = site.client(token)
    assert program.delete("pass").status_code == 403
    assert site.get("sessions", program)["total"] == 2


def test_a_sign_in_acts_in_its_tokens_name_until_that_is_revoked(site):
    issued = site.issue("operator", name="night shift")
    browser, page = sign_in(site, issued["token"])
    site.post(f"{site.path('a')}/boost", page)
    assert site.get("changes")["items"][0]["by"] == "night shift"
    assert site.api.delete(f"tokens/{issued['id']}").status_code == 204
    assert opens(site, browser, page) == (False, False)


def test_a_sign_in_expires_and_neither_use_nor_a_backup_prolongs_it(make_site):
    site = make_site(console={"sign_in_hours": 2})
    browser, page = sign_in(site, site.token)
    [key] = site.redis.keys("*sign-in*")
    assert 7100 < site.redis.ttl(key) <= 7200
    assert "sign-in" not in str(list(RedisSnapshot(site.redis).read_rows()))
    assert page.post("pass").status_code == 403
    site.redis.pexpire(key, 500)
    wait_for(lambda: opens(site, browser, page) == (False, False))
    assert site.get("sessions")["total"] == 2


def test_the_lasting_cookie_is_only_for_drivers_and_no_digest_opens_the_api(site):
    link = site.issue(charger="a")["token"]
    for token, status in ((link, 200), (site.token, 401)):
        cookie = {"Cookie": f"wattherd-pages={digest(token)}"}
        assert site.client().get(f"{site.url}/driver", headers=cookie).status_code == status
    browser, _ = sign_in(site, site.token)
    assert site.client(browser.cookies["wattherd-sign-in"]).get("sessions").status_code == 401
