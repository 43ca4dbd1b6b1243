"""Making and loading keys."""

import rig
from rig import GROUP, run


class Keys(rig.Case):
    def keygen(self, kind, name):
        self.freshet("keygen", kind, name).exits(0)
        return self.work / name

    def check(self, command, *words, **options):
        return self.freshet(command, "-a", GROUP, "--check", *words, ".", **options)

    def test_keys_are_secret_and_never_overwritten(self):
        for kind in "signing", "group":
            key = self.keygen(kind, kind)
            before = key.read_bytes()
            self.assertEqual(key.stat().st_mode & 0o777, 0o600)
            self.freshet("keygen", kind, kind).exits(1).says("never overwritten")
            self.assertEqual(key.read_bytes(), before)
            self.assertNotEqual(self.keygen(kind, kind + "2").read_bytes(), before)

    def test_half_a_pair_is_not_left_behind(self):
        (self.work / "key.pub").write_text("precious")
        self.freshet("keygen", "signing", "key").exits(1)
        self.assertFalse((self.work / "key").exists())
        self.assertEqual((self.work / "key.pub").read_text(), "precious")

    def test_openssl_reads_our_keys_and_any_key_in_a_trust_file_signs(self):
        ours, theirs = self.keygen("signing", "ours"), self.work / "theirs"
        run("openssl", "genpkey", "-algorithm", "ed25519", "-out", theirs)
        public = [run("openssl", "pkey", "-pubout", "-in", key) for key in (ours, theirs)]
        self.assertEqual(public[0], (self.work / "ours.pub").read_text())
        (self.work / "trusted").write_text("# a comment\n".join(public))

        self.keygen("group", "group")
        receiver = self.receive("--trust", "trusted", "--key", "group")
        for key in "ours", "theirs":
            name = self.file(key + ".bin")
            self.send("--sign", key, "--key", "group", "--expect", 1, name).exits(0)
            self.assert_arrives(name)
        self.assertNotIn("trusting every sender", receiver.log)

    def test_a_receiver_that_trusts_everyone_says_so_once(self):
        receiver = self.receive("--once")
        self.send(self.file())
        self.assertEqual(receiver.exits(0).log.count("trusting every sender"), 1)

    def test_a_bad_key_is_a_usage_error_that_names_the_cause(self):
        group = self.keygen("group", "group").read_text()
        self.keygen("signing", "key")
        public = (self.work / "key.pub").read_text()
        run("openssl", "genpkey", "-algorithm", "x25519", "-out", self.work / "x25519")
        run("openssl", "pkey", "-in", self.work / "key", "-aes256", "-passout", "pass:word",
            "-out", self.work / "locked")
        for name, text in {
            "short": group[:-3], "long": group.strip() + "00", "future": group.replace("v1", "v2"),
            "empty": "", "torn": public[:40] + "\n" + public, "huge": "x" * 100_000,
        }.items():
            (self.work / name).write_text(text)

        for command, flag, name, cause in [
            ("send", "--key", "absent", "No such file"),
            ("send", "--key", "key", "not a group key"),
            ("send", "--key", "short", "damaged"),
            ("send", "--key", "long", "damaged"),
            ("send", "--key", "future", "format that this version does not know"),
            ("send", "--key", "huge", "too large"),
            ("send", "--sign", "key.pub", "is a public key"),
            ("send", "--sign", "group", "not a private key"),
            ("send", "--sign", "x25519", "not an Ed25519 key"),
            ("send", "--sign", "locked", "passphrase"),
            ("receive", "--trust", "key", "is a private key"),
            ("receive", "--trust", "empty", "not a public key"),
            ("receive", "--trust", "torn", "damaged"),
        ]:
            with self.subTest(name):
                process = self.freshet(command, "-a", GROUP, flag, name, ".").exits(2)
                self.assertRegex(process.log, f"freshet: {name}: .*{cause}")

    def test_a_key_that_others_can_read_draws_a_warning(self):
        key = self.keygen("group", "key")
        key.write_bytes(key.read_bytes().replace(b"\n", b"\r\n"))
        self.assertEqual(self.check("send", "--key", "key").exits(0).log, "")
        key.chmod(0o644)
        self.check("send", "--key", "key").exits(0).says("others can read")

    def test_a_credential_comes_before_a_file_of_its_name(self):
        (self.work / "credentials").mkdir()
        self.keygen("group", "credentials/key").chmod(0o440)
        (self.work / "key").write_text("no key")
        env = {"CREDENTIALS_DIRECTORY": str(self.work / "credentials")}
        self.assertEqual(self.check("send", "--key", "key", env=env).exits(0).log, "")
        self.check("send", "--key", "key").exits(2)

    def test_a_configuration_with_credentials_can_be_checked_from_a_shell(self):
        (self.work / "conf").write_text('key = "group.key";\n')
        self.check("send", "-c", "conf").exits(0).says("not checked")


if __name__ == "__main__":
    rig.main()
