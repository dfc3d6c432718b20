"""As much of the Hub's HTTP interface as the real client needs to push and load, on the loopback address."""

import base64
import fnmatch
import hashlib
import json
import os
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_for_the_mock"


@dataclass
class Repository:
    private: bool
    commits: dict = field(default_factory=lambda: {"0" * 40: {}})
    branches: dict = field(default_factory=lambda: {"main": "0" * 40})

    def sha(self, revision):
        return self.branches.get(revision, revision)

    def files(self, revision="main"):
        return self.commits[self.sha(revision)]


class MockHub(ThreadingHTTPServer):
    """Repositories by `(kind, id)`. It drops the connection at every commit to a repository called `dropped`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.repositories, self.large_files = {}, {}
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def environment(self, home):
        """For a new process, since the client reads its endpoint at import. `home` holds its cache."""
        kept = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
        own = {"HF_ENDPOINT": self.url, "HF_HOME": str(home), "HF_TOKEN": TOKEN, "HF_HUB_DISABLE_XET": "1"}
        return kept | own | {"HF_HUB_DISABLE_TELEMETRY": "1", "no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def reply(self, content, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in (headers | {"Content_Length": len(body)}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def refuse(self, status, code):
        self.reply({"error": code}, status, X_Error_Code=code)

    def handle_request(self):
        path, body = urlsplit(self.path).path, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.body = body
        allowed = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if self.command == "PUT":
            self.server.large_files[path.split("/")[-1]] = body
            return self.reply({})
        if self.command == "POST" and not allowed:
            return self.refuse(401, "InvalidToken")
        if path == "/api/validate-yaml":
            return self.reply({})
        if path == "/api/repos/create":
            return self.create(json.loads(body))
        found = re.fullmatch(
            r"(?:/api)?(?:/(model|dataset)s)?/([^/]+/[^/]+?)(?:\.git)?(?:/([^/]+)/([^/]+)/?(.*))?", path
        )
        repository = found and self.server.repositories.get((found[1] or "model", found[2]))
        if not repository or (repository.private and not allowed):
            return self.refuse(404, "RepoNotFound")
        action, revision = found[3] or "revision", unquote(found[4] or "main")
        if action not in ("branch", "info") and repository.sha(revision) not in repository.commits:
            return self.refuse(404, "RevisionNotFound")
        return getattr(self, action)(repository, found[2], revision, unquote(found[5] or "") or body)

    do_GET = do_HEAD = do_POST = do_PUT = handle_request

    def create(self, request):
        kind, name = request.get("type", "model"), f"{request['organization'] or 'me'}/{request['name']}"
        if name.startswith("nobody/"):
            return self.refuse(404, "NoSuchOrganisation")
        existed = (kind, name) in self.server.repositories
        self.server.repositories.setdefault((kind, name), Repository(request.get("visibility") == "private"))
        return self.reply(
            {"url": f"{self.server.url}/{'datasets/' * (kind == 'dataset')}{name}"}, 409 if existed else 200
        )

    def revision(self, repository, name, revision, _):
        siblings = [{"rfilename": file} for file in repository.files(revision)]
        self.reply({"id": name, "sha": repository.sha(revision), "private": repository.private, "siblings": siblings})

    def tree(self, repository, name, revision, _):
        files = repository.files(revision).items()
        self.reply(
            [{"type": "file", "path": path, "size": len(content), "oid": _blob(content)} for path, content in files]
        )

    def resolve(self, repository, name, revision, path):
        if (content := repository.files(revision).get(path)) is None:
            return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=repository.sha(revision))
        return self.reply(content, ETag=f'"{_blob(content)}"', X_Repo_Commit=repository.sha(revision))

    def branch(self, repository, name, revision, _):
        if revision.startswith("refs/"):
            return self.reply({"error": f"Invalid reference for a branch: {revision}"}, 400)
        repository.branches.setdefault(revision, repository.branches["main"])
        return self.reply({})

    def preupload(self, repository, name, revision, body):
        request = json.loads(body)
        patterns = [line + "*" * line.endswith("/") for line in request.get("gitIgnore", "").split()]
        answers = [
            {
                "path": file["path"],
                "uploadMode": "lfs" if file["path"].endswith((".safetensors", ".arrow", ".bin")) else "regular",
                "shouldIgnore": any(fnmatch.fnmatch(file["path"], pattern) for pattern in patterns),
            }
            for file in request["files"]
        ]
        self.reply({"files": answers})

    def info(self, *_):
        objects = [
            item | {"actions": {"upload": {"href": f"{self.server.url}/large/{item['oid']}"}}}
            for item in json.loads(self.body)["objects"]
        ]
        self.reply({"objects": objects})

    def commit(self, repository, name, revision, body):
        if name.endswith("/dropped"):
            return self.connection.close()
        if name.endswith("/full"):
            return self.reply(
                {"error": "Private repository storage limit reached"}, 403, Content_Type="application/json"
            )
        files = dict(repository.files(revision))
        for line in map(json.loads, body.splitlines()):
            kind, value = line["key"], line["value"]
            if kind == "deletedFile":
                del files[value["path"]]
            elif kind != "header":
                files[value["path"]] = (
                    base64.b64decode(value["content"]) if kind == "file" else self.server.large_files[value["oid"]]
                )
        sha = repository.branches[revision] = hashlib.sha1(repository.sha(revision).encode() + body).hexdigest()
        repository.commits[sha] = files
        return self.reply({"commitUrl": f"{self.server.url}/{name}/commit/{sha}", "commitOid": sha})


def _blob(content):
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()
