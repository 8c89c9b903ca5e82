// A Kubernetes API server on the loopback interface, which answers as kube-apiserver does.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:https";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { gzipSync } from "node:zlib";

const kindOf = (apiVersion, kind, name, shortNames = [], more = {}) => ({
  ...{ apiVersion, kind, name, singularName: "", shortNames, namespaced: true },
  ...{ verbs: ["get", "list", "watch"], ...more },
});

const BUILT_IN = [
  kindOf("v1", "ComponentStatus", "componentstatuses", ["cs"], { verbs: ["get", "list"] }),
  kindOf("v1", "Event", "events", ["ev"]),
  kindOf("v1", "Node", "nodes", ["no"], { namespaced: false }),
  kindOf("v1", "Pod", "pods", ["po"]),
  kindOf("v1", "Secret", "secrets"),
  kindOf("apps/v1", "Deployment", "deployments", ["deploy"]),
  kindOf("apps/v1", "ReplicaSet", "replicasets", ["rs"]),
  kindOf("events.k8s.io/v1", "Event", "events", ["ev"]),
  kindOf("template.openshift.io/v1", "Template", "processedtemplates", [], { verbs: ["create"] }),
  kindOf("template.openshift.io/v1", "Template", "templates"),
];
const WIDGET = kindOf("example.com/v1", "Widget", "widgets", ["wd"], { custom: true });

const PATH = /^\/(?:api\/(v1)|apis\/([^/]+\/[^/]+))(?:\/namespaces\/([^/]+))?(?:\/([^/]+))?$/;

/** A new authority, and a certificate from it for 127.0.0.1. */
export function certify() {
  const cwd = mkdtempSync(join(tmpdir(), "modelwatch-test-"));
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
  const make = (args) =>
    execFileSync("openssl", `${request} ${args}`.split(" "), { cwd, stdio: "pipe" });
  try {
    make("-subj /CN=test-ca -keyout ca-key -out ca");
    make(
      "-subj /CN=test -keyout key -out cert -CA ca -CAkey ca-key -addext subjectAltName=IP:127.0.0.1",
    );
    const [ca, cert, key] = ["ca", "cert", "key"].map((name) => readFileSync(join(cwd, name)));
    return { ca, cert, key };
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

const identity = certify();

/** As Go writes it. A bigint is written in full. */
const toJson = (value) =>
  JSON.stringify(value, (_, it) => (typeof it === "bigint" ? `bigint:${it}` : it))
    .replace(/"bigint:(\d+)"/g, "$1")
    .replace(/[<>&]/g, (it) => `\\u00${it.charCodeAt(0).toString(16)}`);

const status = (code, reason, message, details = undefined, metadata = {}) => ({
  ...{ kind: "Status", apiVersion: "v1", metadata, status: "Failure" },
  ...{ message, reason, details, code },
});

const keyOf = ({ kind, metadata }) => `${kind}/${metadata.namespace ?? ""}/${metadata.name}`;

/** Terms of the form `a`, `a=b` and `a!=b`. It gives nothing for any other selector. */
function parseSelector(selector, read) {
  const terms = (selector?.split(",") ?? []).map((it) => /^([\w./-]+)(?:(!?)=([\w-]*))?$/.exec(it));
  if (terms.includes(null)) return undefined;
  return (object) =>
    terms.every(([, key, not, value]) =>
      value === undefined
        ? read(object, key) !== undefined
        : (read(object, key) === value) === !not,
    );
}

/** One answer, which a fault may cut or stall, and which goes out in pieces of any size. */
class Reply {
  #sending = Promise.resolve();

  constructor(response, fault, piece) {
    Object.assign(this, { response, fault, piece, silent: false });
    this.left = fault.cut ?? fault.stall ?? Infinity;
  }

  head(code, headers = {}) {
    this.response.writeHead(code, { "content-type": "application/json", ...headers });
    this.response.flushHeaders();
    return this;
  }

  send(data) {
    return this.#queue(async () => {
      const all = Buffer.from(data);
      const bytes = all.subarray(0, this.left);
      for (let at = 0; at < bytes.length && !this.response.destroyed; ) {
        const from = at;
        at += this.piece();
        this.response.write(bytes.subarray(from, at));
        // A reader in this process would join pieces that come in successive turns.
        if (at < bytes.length) await nextTurn().then(nextTurn);
      }
      this.left -= bytes.length;
      if (bytes.length === all.length) return;
      this.silent = true;
      if (this.fault.cleanly) this.response.end();
      else if ("cut" in this.fault) this.response.socket?.end();
    });
  }

  end() {
    this.#queue(() => this.response.end());
  }

  json(code, body, headers = {}) {
    this.head(code, headers)
      .send(`${toJson(body)}\n`)
      .end();
  }

  text(code, body, headers = {}) {
    this.head(code, { "content-type": "text/plain; charset=utf-8", ...headers });
    this.send(`${body}\n`).end();
  }

  #queue(work) {
    this.#sending = this.#sending.then(() => this.silent || this.response.writableEnded || work());
    return this;
  }
}

export class KubeServer {
  token = "first-token";
  version = 100;
  /** The most items in a page, whatever its limit. */
  pageSize = Infinity;
  /** Lists that are longer are compressed for a client that accepts it. */
  gzipAbove = 128 * 1024;
  /** Gives the number of bytes of a list or a watch to write next. */
  piece = () => Infinity;
  /** Each has a `verb` (discover, list, check or watch), its `kind`, and its query. */
  requests = [];
  faults = [];
  watches = new Set();
  sockets = new Set();
  #kinds = [...BUILT_IN];
  #objects = new Map();
  #history = [];
  #oldest = 0;
  #uids = 0;
  #server = createServer(identity, (request, response) => this.#serve(request, response));

  async listen() {
    this.#server.on("connection", (socket) => {
      this.sockets.add(socket.setNoDelay().on("close", () => this.sockets.delete(socket)));
    });
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    this.url = `https://127.0.0.1:${this.#server.address().port}`;
    return this;
  }

  close() {
    this.#server.close();
    this.drop();
  }

  /** The text of a kubeconfig. */
  kubeconfig({ ca = identity.ca, user = { token: this.token } } = {}) {
    const cluster = { server: this.url, "certificate-authority-data": ca.toString("base64") };
    return JSON.stringify({
      clusters: [{ name: "test", cluster }],
      users: [{ name: "test", user }],
      contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
      "current-context": "test",
    });
  }

  /** Creates an object, or replaces the one of that name. */
  put(given) {
    const before = this.#objects.get(keyOf(given));
    const uid = before?.metadata.uid ?? given.metadata.uid ?? `uid-${++this.#uids}`;
    const metadata = { ...given.metadata, uid, resourceVersion: `${++this.version}` };
    const { apiVersion } = this.#kinds.find((it) => it.kind === given.kind);
    return this.#record(before, { kind: given.kind, apiVersion, ...given, metadata });
  }

  remove(given) {
    const before = this.#objects.get(keyOf(given));
    if (!before) return;
    this.version++;
    this.#record(before, undefined);
  }

  /** The objects of a kind as they are, or as they were at a version. */
  objects(kind, version = this.version) {
    const all = version === this.version ? this.#objects : this.#at(version);
    return [...all.keys()]
      .sort()
      .map((key) => all.get(key))
      .filter((it) => it.kind === kind);
  }

  asked(verb, kind = undefined) {
    return this.requests.filter((it) => it.verb === verb && (!kind || it.kind === kind));
  }

  /**
   * Gives each fault to one of the next requests that fit `when`: a verb, or a test of the request.
   * A fault is a status; `{ code, retryAfter }`; `{ code, body }`; "silence"; `{ cut, cleanly }` or
   * `{ stall }`, after that many bytes; or a function that runs first and may give one of those.
   */
  fail(when, ...faults) {
    const fits = typeof when === "function" ? when : ({ verb }) => verb === when;
    this.faults.push(...faults.map((fault) => ({ fits, fault })));
  }

  bookmark() {
    this.version++;
    for (const watch of this.watches) watch.bookmark();
  }

  /** Forgets the versions before this one. */
  compact() {
    this.#oldest = ++this.version;
  }

  /** Takes the cluster back to a backup that was made at `version`. */
  restore(version) {
    this.drop();
    this.#objects = this.#at(version);
    this.#history = this.#history.filter((change) => change.version <= version);
    this.#oldest = Math.min(this.#oldest, version);
    this.version = version;
  }

  drop() {
    this.watches.clear();
    for (const socket of this.sockets) socket.destroy();
  }

  /** The open watches stay connected, and never send another byte. */
  mute() {
    for (const { reply } of this.watches) reply.silent = true;
    this.watches.clear();
  }

  get hasWidgets() {
    return this.#kinds.includes(WIDGET);
  }

  installWidgets() {
    if (!this.hasWidgets) this.#kinds.push(WIDGET);
  }

  /** Deletes the CRD: its objects go, its watches end cleanly, and then its paths are unknown. */
  uninstallWidgets() {
    for (const widget of this.objects("Widget")) this.remove(widget);
    for (const watch of this.watches) if (watch.kind === "Widget") watch.end();
    this.#kinds = [...BUILT_IN];
  }

  #at(version) {
    const objects = new Map();
    for (const { before, after } of this.#history.filter((it) => it.version <= version)) {
      if (after) objects.set(keyOf(after), after);
      else objects.delete(keyOf(before));
    }
    return objects;
  }

  #record(before, after) {
    if (after) this.#objects.set(keyOf(after), after);
    else this.#objects.delete(keyOf(before));
    const change = { version: this.version, before, after };
    this.#history.push(change);
    for (const watch of this.watches) watch.tell([change]);
    return after;
  }

  async #serve({ url, headers }, response) {
    const { pathname: path, searchParams } = new URL(url, this.url);
    const query = Object.fromEntries(searchParams);
    const [, core, apiVersion = core, namespace, name] = PATH.exec(path) ?? [];
    const find = (kinds) => kinds.find((it) => it.apiVersion === apiVersion && it.name === name);
    const reading = query.watch ? "watch" : query.resourceVersionMatch ? "check" : "list";
    const request = {
      ...{ verb: name ? reading : "discover", kind: find([...BUILT_IN, WIDGET])?.kind },
      ...{ path, namespace, headers, at: performance.now(), ...query },
    };
    this.requests.push(request);

    const at = this.faults.findIndex(({ fits }) => fits(request));
    let fault = at < 0 ? undefined : this.faults.splice(at, 1)[0].fault;
    if (typeof fault === "function") fault = await fault(request);
    if (fault === "silence" || response.destroyed) return;
    fault = typeof fault === "number" ? { code: fault } : (fault ?? {});
    const reply = new Reply(response, fault, () => (name ? this.piece() : Infinity));
    if (headers.authorization !== `Bearer ${this.token}`) return refuse(reply, { code: 401 });
    if (fault.code) return refuse(reply, fault, name, request.verb);
    if (!name) return this.#discover(reply, path, apiVersion);
    const served = find(this.#kinds);
    if (!served || (namespace && !served.namespaced)) return refuse(reply, { code: 404 });

    const selectors = [
      parseSelector(query.labelSelector, (it, key) => it.metadata.labels?.[key]),
      parseSelector(query.fieldSelector, (it, key) => key.split(".").reduce((a, b) => a?.[b], it)),
    ];
    if (selectors.includes(undefined)) return refuse(reply, { code: 400 });
    const matches = (object) =>
      object?.kind === served.kind &&
      object.apiVersion === served.apiVersion &&
      (!namespace || object.metadata.namespace === namespace) &&
      selectors.every((selects) => selects(object));
    if (query.watch) this.#watch(reply, request, served, matches);
    else this.#list(reply, request, served, matches);
  }

  #discover(reply, path, groupVersion) {
    if (path === "/apis") {
      const all = new Set(this.#kinds.map((it) => it.apiVersion).filter((it) => it !== "v1"));
      const groups = [...all].map((it) => {
        const [name, version] = it.split("/");
        const preferredVersion = { groupVersion: it, version };
        return { name, versions: [preferredVersion], preferredVersion };
      });
      return reply.json(200, { kind: "APIGroupList", apiVersion: "v1", groups });
    }
    const resources = this.#kinds
      .filter((it) => it.apiVersion === groupVersion)
      .flatMap(({ apiVersion: _, custom: __, ...it }) => [
        { ...it, name: `${it.name}/status`, shortNames: undefined, verbs: ["get"] },
        it,
      ]);
    if (!resources.length) return refuse(reply, { code: 404 });
    reply.json(200, { kind: "APIResourceList", groupVersion, resources });
  }

  /** All pages are of one version. Only a custom resource's items have a kind. */
  #list(reply, request, { kind, apiVersion, custom }, matches) {
    const token = (it) => Buffer.from(JSON.stringify(it)).toString("base64url");
    const { rv = this.version, after = "" } = request.continue
      ? JSON.parse(Buffer.from(request.continue, "base64url").toString())
      : {};
    if (Number(request.resourceVersion) > this.version) {
      const message = `Timeout: Too large resource version: ${request.resourceVersion}, current: ${this.version}`;
      const causes = [{ reason: "ResourceVersionTooLarge", message: "Too large resource version" }];
      return reply.json(504, status(504, "Timeout", message, { causes }));
    }
    if (rv > this.version) return refuse(reply, { code: 500 });
    if (rv < this.#oldest) {
      const onward = { continue: token({ after }) };
      const message = "The continue parameter is too old for a consistent list.";
      return reply.json(410, status(410, "Expired", message, undefined, onward));
    }
    const rest = this.objects(kind, rv).filter((it) => matches(it) && keyOf(it) > after);
    const page = rest.slice(0, request.limit && Math.min(request.limit, this.pageSize));
    const next = page.length < rest.length ? token({ rv, after: keyOf(page.at(-1)) }) : undefined;
    const metadata = { resourceVersion: `${rv}`, continue: next ?? (custom ? "" : undefined) };
    const bare = page.map((it) => ({ ...it, kind: undefined, apiVersion: undefined }));
    const list = custom
      ? { apiVersion, items: page, kind: `${kind}List`, metadata }
      : { kind: `${kind}List`, apiVersion, metadata, items: bare };
    const body = `${toJson(list)}\n`;
    request.gzip = body.length > this.gzipAbove && /gzip/.test(request.headers["accept-encoding"]);
    reply.head(200, request.gzip ? { "content-encoding": "gzip" } : {});
    reply.send(request.gzip ? gzipSync(body) : body).end();
  }

  /** From too old a version it is an ERROR event, and from too new a one it is silence. */
  #watch(reply, request, { kind, apiVersion }, matches) {
    const from = Number(request.resourceVersion);
    const line = (type, object) => `${toJson({ type, object })}\n`;
    reply.head(200);
    if (from < this.#oldest) {
      const message = `too old resource version: ${from} (${this.#oldest})`;
      return reply.send(line("ERROR", status(410, "Expired", message))).end();
    }
    const toLine = ({ version, before, after }) => {
      if (version <= from) return "";
      if (matches(after)) return line(matches(before) ? "MODIFIED" : "ADDED", after);
      if (!matches(before)) return "";
      // An object that leaves the selector has its old labels, with the new version.
      const metadata = { ...before.metadata, resourceVersion: `${version}` };
      return line("DELETED", { ...before, metadata });
    };
    const watch = {
      kind,
      reply,
      from,
      tell: (changes) => reply.send(changes.map(toLine).join("")),
      bookmark: () => {
        if (request.allowWatchBookmarks !== "true" || this.version < from) return;
        const metadata = { resourceVersion: `${this.version}`, creationTimestamp: null };
        reply.send(line("BOOKMARK", { kind, apiVersion, metadata }));
      },
      end: () => {
        this.watches.delete(watch);
        reply.end();
      },
    };
    const timer = setTimeout(
      () => {
        watch.bookmark();
        watch.end();
      },
      1000 * (request.timeoutSeconds ?? 1800),
    );
    reply.response.on("close", () => {
      clearTimeout(timer);
      this.watches.delete(watch);
    });
    this.watches.add(watch);
    watch.tell(this.#history);
  }
}

function refuse(reply, { code, retryAfter = 1, body }, name = "", verb = "") {
  if (body !== undefined) return reply.text(code, body);
  if (code === 404) return reply.text(404, "404 page not found");
  if (code === 429) {
    return reply.text(429, "Too many requests, please try again later.", {
      "retry-after": retryAfter,
    });
  }
  const [reason, message] = {
    400: ["BadRequest", "unable to parse requirement"],
    401: ["Unauthorized", "Unauthorized"],
    403: ["Forbidden", `${name} is forbidden: User "test" cannot ${verb} resource "${name}"`],
    410: ["Expired", "The resourceVersion is too old."],
  }[code] ?? ["InternalError", "etcd is not well"];
  reply.json(code, status(code, reason, message));
}
