import { once } from "node:events";
import { createServer } from "node:http";

const PAGE = 2;

/** Serves list and watch on the loopback interface, as the Kubernetes API documents them. */
export class KubeServer {
  objects = new Map();
  history = [];
  version = 100;
  /** The oldest version from which a watch may start. */
  oldest = 0;
  /** Statuses with which to answer the next requests, by kind. */
  faults = {};
  requests = [];
  watches = new Set();
  #lists = new Map();
  #server = createServer((request, response) => this.#serve(request, response));

  async listen() {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    const server = `http://127.0.0.1:${this.#server.address().port}`;
    return {
      apiVersion: "v1",
      kind: "Config",
      clusters: [{ name: "test", cluster: { server, "insecure-skip-tls-verify": true } }],
      users: [{ name: "test", user: {} }],
      contexts: [{ name: "test", context: { cluster: "test", user: "test" } }],
      "current-context": "test",
    };
  }

  close() {
    this.#server.close();
    this.dropConnections();
  }

  dropConnections() {
    this.#server.closeAllConnections();
  }

  apply(type, given) {
    const object = {
      ...given,
      metadata: { ...given.metadata, resourceVersion: `${++this.version}` },
    };
    if (type === "DELETED") this.objects.delete(object.metadata.uid);
    else this.objects.set(object.metadata.uid, object);
    this.history.push({ type, object });
    for (const { kind, send } of this.watches) if (kind === object.kind) send({ type, object });
  }

  bookmark() {
    const metadata = { resourceVersion: `${++this.version}` };
    for (const { kind, send, bookmarks } of this.watches) {
      if (bookmarks) send({ type: "BOOKMARK", object: { kind, metadata } });
    }
  }

  #serve(request, response) {
    const { pathname, searchParams } = new URL(request.url, "http://127.0.0.1");
    const query = Object.fromEntries(searchParams);
    const kind = {
      "/api/v1/pods": "Pod",
      "/apis/apps/v1/replicasets": "ReplicaSet",
      "/apis/apps/v1/deployments": "Deployment",
    }[pathname];
    this.requests.push({ kind, ...query });
    const code = kind ? (this.faults[kind]?.shift() ?? 200) : 404;
    response.writeHead(code, { "content-type": "application/json" }).flushHeaders();
    const send = (json) => response.write(`${JSON.stringify(json)}\n`);
    if (code !== 200) return response.end(JSON.stringify({ kind: "Status", code }));
    if (!query.watch) return response.end(JSON.stringify(this.#list(kind, query.continue)));

    const from = Number(query.resourceVersion);
    if (from < this.oldest) {
      send({
        type: "ERROR",
        object: { kind: "Status", code: 410, reason: "Expired", message: "too old" },
      });
      return response.end();
    }
    for (const event of this.history) {
      if (event.object.kind === kind && event.object.metadata.resourceVersion > from) send(event);
    }
    const watch = { kind, send, bookmarks: query.allowWatchBookmarks === "true" };
    this.watches.add(watch);
    response.on("close", () => this.watches.delete(watch));
  }

  /** All pages of a list are of one version, and its items have no kind. */
  #list(kind, token) {
    const all = [...this.objects.values()].filter((object) => object.kind === kind);
    const { rest, resourceVersion } = this.#lists.get(token) ?? {
      rest: all,
      resourceVersion: `${this.version}`,
    };
    const next = rest.length > PAGE ? `token-${this.#lists.size}` : undefined;
    if (next) this.#lists.set(next, { rest: rest.slice(PAGE), resourceVersion });
    const items = rest
      .slice(0, PAGE)
      .map((object) => ({ ...object, kind: undefined, apiVersion: undefined }));
    return { kind: `${kind}List`, metadata: { resourceVersion, continue: next }, items };
  }
}
