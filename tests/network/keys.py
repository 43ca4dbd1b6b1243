#!/usr/bin/env python3
"""Making and loading keys."""
import os
from pathlib import Path

from harness import FRESHET, Scenario, main, run
from trees import put


def keygen(kind, name):
    run(FRESHET, "keygen", kind, name)
    return Path(name)


class Making(Scenario):
    hosts = 0

    def test_keys_are_secret_and_never_overwritten(self):
        for kind in ("signing", "group"):
            key = keygen(kind, kind)
            before = key.read_bytes()
            self.assertEqual(key.stat().st_mode & 0o777, 0o600)
            self.assert_ends(self.command("keygen", kind, key), 1, "never overwritten")
            self.assertEqual(key.read_bytes(), before)
            self.assertNotEqual(keygen(kind, kind + "2").read_bytes(), before)

    def test_half_a_pair_is_not_left_behind(self):
        public = put("key.pub", b"precious")
        self.assert_exits(1, self.command("keygen", "signing", "key"))
        self.assertFalse(os.path.exists("key"))
        self.assertEqual(public.read_bytes(), b"precious")


class Loading(Scenario):
    def warnings(self, **options):
        checker = self.send(".", check=True, **options)
        self.assert_exits(0, checker)
        return checker.log

    def test_a_bad_key_is_a_usage_error_that_names_the_cause(self):
        group = keygen("group", "group").read_bytes()
        keygen("signing", "key")
        public = Path("key.pub").read_bytes()
        run("openssl", "genpkey", "-algorithm", "x25519", "-out", "x25519")
        run("openssl", "pkey", "-in", "key", "-aes256", "-passout", "pass:word", "-out", "locked")
        for verb, option, file, cause in (
            ("send", "key", "absent", "No such file"),
            ("send", "key", "key", "not a group key"),
            ("send", "key", put("short", group[:-3]), "damaged"),
            ("send", "key", put("long", group.strip() + b"00"), "damaged"),
            ("send", "key", put("future", group.replace(b"v1", b"v2")), "version does not know"),
            ("send", "key", put("huge", b"x" * 100000), "too large"),
            ("send", "sign", "key.pub", "is a public key"),
            ("send", "sign", "group", "not a private key"),
            ("send", "sign", "x25519", "not an Ed25519 key"),
            ("send", "sign", "locked", "passphrase"),
            ("receive", "trust", "key", "is a private key"),
            ("receive", "trust", put("empty", 0), "not a public key"),
            ("receive", "trust", put("torn", public[:40] + b"\n" + public), "damaged"),
        ):
            self.assert_ends(self.freshet("s", verb, ".", **{option: file}), 2,
                             f"freshet: {file}: .*{cause}")

    def test_a_key_that_others_can_read_draws_a_warning(self):
        key = keygen("group", "key")
        key.write_bytes(key.read_bytes().replace(b"\n", b"\r\n"))
        self.assertEqual(self.warnings(key=key), "")
        key.chmod(0o644)
        self.assertIn("others can read", self.receive(key=key).log)

    def test_a_credential_comes_before_a_file_of_its_name(self):
        os.mkdir("credentials")
        keygen("group", "credentials/key").chmod(0o440)
        self.assert_exits(2, self.send(".", check=True, key=put("key", b"no key")))
        os.environ["CREDENTIALS_DIRECTORY"] = os.path.abspath("credentials")
        self.assertEqual(self.warnings(key="key"), "")

    def test_the_stand_in_of_a_unit_is_reported_as_a_missing_key(self):
        put("credentials/signing.key", b"missing")
        os.environ["CREDENTIALS_DIRECTORY"] = os.path.abspath("credentials")
        self.assert_ends(self.send(".", check=True, sign="signing.key"), 2,
                         "is missing: .* /etc/freshet/NAME.signing.key")

    def test_a_configuration_with_credentials_can_be_checked_from_a_shell(self):
        self.assertIn("not checked", self.warnings(config=put("conf", b'key = "group.key";\n')))


if __name__ == "__main__":
    main()
