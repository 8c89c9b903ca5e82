import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import {
  And,
  ClosedError,
  DefinitionError,
  int,
  model,
  open,
  text,
  ValidationError,
} from "modelwatch";
import { mirror, Progress, resource } from "modelwatch/kubernetes";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { commitsAside } from "./support/aside.js";
import {
  configOf,
  object,
  Pod,
  pod,
  pods,
  serve,
  setUp,
  until,
  Widget,
  widgets,
} from "./support/cluster.js";
import { latch, record } from "./support/harness.js";

const Node = model("Node", resource());
const nodes = { model: Node, apiVersion: "v1", kind: "Node" };

describe.concurrent("rows", () => {
  test("a row has the object's keys, its controlling owner and whether it is being deleted", async (t) => {
    const Placed = model("Pod", {
      ...resource(),
      node: text("virtual, index").as("object ->> '$.spec.nodeName'"),
    });
    const { server, db, follow } = await setUp(t, [], [Placed, Node]);
    const metadata = {
      labels: { app: "web" },
      deletionTimestamp: "2024-01-01T00:00:00Z",
      ownerReferences: [{ uid: "other" }, { uid: "set", controller: true }],
    };
    server.put(pod("web", { spec: { nodeName: "n1" } }, metadata));
    server.put({ kind: "Node", metadata: { name: "n1", ownerReferences: [{ uid: "other" }] } });
    await follow([{ ...pods, model: Placed }, nodes]);
    expect(db.get(Placed, { namespace: "shop", name: "web" })).toMatchObject({
      ...{ uid: "uid-1", resourceVersion: "101", owner: "set", deleting: true },
      ...{ labels: { app: "web" }, node: "n1" },
    });
    expect(db.list(Node)).toEqual([
      {
        ...{ uid: "uid-2", namespace: "", name: "n1", resourceVersion: "102" },
        ...{ owner: null, deleting: false, labels: {} },
      },
    ]);
  });

  const odd = {
    spec: { when: "2024-01-01T00:00:00+02:00", unknown: [{ _default: null, items: [[], {}] }] },
    text: ['a<b>&"c"', '"]}\\'.repeat(11), "é日🙂".repeat(11), "\u0000\n\u2028"],
  };

  test.for([0, Infinity])(
    "objects are unaltered, listed or watched, though they come in small pieces (gzip above %d bytes)",
    async (gzipAbove, t) => {
      const { server, follow, equal, errors } = await setUp(t);
      Object.assign(server, { gzipAbove }).installWidgets();
      server.piece = () => 11;
      const add = (name) => ["Pod", "Widget"].map((kind) => server.put(object(kind, name, odd)));
      add("a");
      await follow([pods, widgets]);
      add("watched");
      await Promise.all([equal(Pod), equal(Widget)]);
      expect(server.asked("list").map((it) => it.gzip)).toEqual(Array(2).fill(!gzipAbove));
      expect(errors).toEqual([]);
    },
  );

  test("the columns come from the object's own metadata, wherever its bulky parts lie", async (t) => {
    const { server, db, follow, equal } = await setUp(t);
    server.piece = () => 7;
    const decoy = { metadata: { uid: "no" }, spec: { status: [] }, text: 'é ,"spec":{ ] \\' };
    const metadata = {
      annotations: { note: ',"managedFields":[', status: "}" },
      managedFields: [decoy, decoy],
      labels: { spec: "é", status: "}" },
      ownerReferences: [{ spec: decoy, uid: "set", controller: true }],
    };
    server.put(pod("web", { spec: decoy, data: decoy, status: [decoy] }, metadata));
    await follow();
    await equal();
    expect(db.list(Pod)).toMatchObject([{ uid: "uid-1", owner: "set", labels: metadata.labels }]);
  });

  test("a list of unchanged objects gives no event, whether they were listed or watched before", async (t) => {
    const { server, db, follow, equal } = await setUp(t);
    server.put(pod("listed", odd));
    const cluster = await follow();
    server.put(pod("watched", odd));
    await equal();
    await cluster.stop();
    server.compact();
    const events = record(db, Pod);
    await follow();
    expect(server.asked("list")).toHaveLength(2);
    expect(await events.all()).toEqual([]);
    expect(db.get(Progress, "Pod").changes).toEqual({ created: 0, updated: 0, deleted: 0 });
  });

  test("an integer beyond 2^53 keeps its digits in SQL, and is no change at the next list", async (t) => {
    const { server, db, follow, names } = await setUp(t);
    server.put(pod("listed", { big: 2n ** 53n + 1n, noEscape: "\\ud83d" }));
    const cluster = await follow();
    server.put(pod("watched", { big: 2n ** 53n + 1n }));
    await until(() => expect(names()).toHaveLength(2));
    const sql = "SELECT CAST(object ->> '$.big' AS TEXT) AS big FROM Pod";
    expect(db.query(sql).all()).toEqual(Array(2).fill({ big: "9007199254740993" }));
    await cluster.stop();
    server.compact();
    await follow();
    expect(db.get(Progress, "Pod").changes).toEqual({ created: 0, updated: 0, deleted: 0 });
  });

  test("row gives further fields and a trimmed object, and what it leaves out never reaches the disk", async (t) => {
    const Secret = model("Secret", { ...resource(), keys: int() });
    const { server, db, place, follow, names } = await setUp(t, [], [Secret]);
    const add = (name) => server.put(object("Secret", name, { data: { key: "hunter2" } }));
    const row = ({ data, ...rest }) => ({ keys: Object.keys(data).length, object: rest });
    add("listed");
    await follow([{ model: Secret, apiVersion: "v1", kind: "Secret", row }]);
    add("watched");
    await until(() => expect(names()).toEqual(["listed", "watched"]));
    expect(db.list(Secret).map((it) => it.keys)).toEqual([1, 1]);
    const disk = readdirSync(place).map((name) => readFileSync(join(place, name), "latin1"));
    expect(["watched", "hunter2"].map((it) => disk.join().includes(it))).toEqual([true, false]);
  });

  test("a field that row stops giving is emptied, after a restart too, and one that it never gave is kept", async (t) => {
    const Noted = model("Pod", { ...resource(), ip: text().nullable(), note: text().nullable() });
    const { server, db, follow, equal } = await setUp(t, [], [Noted]);
    const source = { ...pods, model: Noted, row: ({ ip }) => (ip ? { ip } : {}) };
    for (const name of ["a", "b"]) server.put(pod(name, { ip: name }));
    const cluster = await follow([source]);
    await db.updateWhere(Noted, And(), { note: "mine" });
    server.put(pod("a"));
    await equal();
    await cluster.stop();
    server.put(pod("b"));
    await follow([source]);
    await equal();
    expect(db.list(Noted).map(({ ip, note }) => [ip, note])).toEqual(Array(2).fill([null, "mine"]));
  });

  test("a field that row stops giving takes its default as its check leaves it", async (t) => {
    const zone = text().default("NONE").check(z.string().toLowerCase());
    const Zoned = model("Pod", { ...resource(), zone });
    const { server, db, follow } = await setUp(t, ["a", "c"], [Zoned]);
    server.put(pod("b", { zone: "EAST" }));
    await follow([{ ...pods, model: Zoned, row: ({ zone }) => (zone ? { zone } : {}) }]);
    expect(db.list(Zoned, { sort: ["name"] }).map((it) => it.zone)).toEqual([
      "none",
      "east",
      "none",
    ]);
  });
});

describe.concurrent("objects that cannot be stored", () => {
  const Sized = model("Pod", { ...resource(), size: int() });
  const Addressed = model("Pod", { ...resource(), ip: text("unique(ip)") });
  const addressed = [{ ...pods, model: Addressed, row: ({ ip }) => ({ ip }) }];

  test("each is reported and left out, loses its older row, and holds up no other", async (t) => {
    const { server, follow, names, errors } = await setUp(t, [], [Sized]);
    const deep = JSON.parse(`${"[".repeat(600)}${"]".repeat(600)}`);
    server.put(pod("a", { spec: { size: 1 } }));
    server.put(pod("deep", { spec: { size: 1 }, deep }));
    server.put(pod("throws"));
    server.put(pod("wrong", { spec: { size: "big" } }));
    await follow([{ ...pods, model: Sized, row: ({ spec }) => ({ size: spec.size }) }]);
    expect(names()).toEqual(["a"]);
    server.put(pod("a"));
    server.put(pod("wrong", { spec: { size: 2 } }));
    await until(() => expect(names()).toEqual(["wrong"]));
    expect(errors.map((it) => it.split(":")[0])).toEqual(
      ["deep", "throws", "wrong", "a"].map((name) => `Pod shop/${name} is left out`),
    );
  });

  test("one that is nested too deeply is left out where there is no row function too", async (t) => {
    const { server, follow, names, errors } = await setUp(t, ["a"]);
    const deep = { big: 2n ** 60n, deep: JSON.parse(`${"[".repeat(600)}${"]".repeat(600)}`) };
    server.put(pod("listed", deep));
    await follow();
    server.put(pod("watched", deep));
    server.put(pod("z"));
    await until(() => expect(names()).toEqual(["a", "z"]));
    expect(errors).toEqual(Array(2).fill(expect.stringContaining("is left out")));
  });

  test.for(["list", "backlog", "watch"])(
    "objects that swap unique values in a %s are both stored",
    async (way, t) => {
      const { server, follow, equal, names } = await setUp(t, [], [Addressed]);
      server.put(pod("a", { ip: "1" }));
      server.put(pod("b", { ip: "2" }));
      const cluster = await follow(addressed);
      if (way !== "watch") await cluster.stop();
      server.put(pod("a", { ip: "2" }));
      if (way === "watch") await until(() => expect(names()).toEqual(["b"]));
      server.put(pod("b", { ip: "1" }));
      if (way === "list") server.compact();
      if (way !== "watch") await follow(addressed);
      await equal();
      expect(server.asked("list")).toHaveLength(way === "list" ? 2 : 1);
    },
  );

  test("one that refers to a missing row is stored at the next bookmark after that has come", async (t) => {
    const Placed = model("Pod", { ...resource(), node: text("fk(Node +must +cascade)") });
    const { server, db, follow, equal, errors } = await setUp(t, [], [Placed, Node]);
    server.put(pod("a"));
    await follow([{ ...pods, model: Placed, row: () => ({ node: "n1" }) }, nodes]);
    server.put({ kind: "Node", metadata: { name: "n1", uid: "n1" } });
    await until(() => expect(db.count(Node)).toBe(1));
    server.bookmark();
    await equal();
    expect(errors).toEqual([expect.stringContaining("there is no such Node")]);
  });

  test.for(["running", "stopped"])(
    "one whose unique value is taken is stored once that is freed, with the mirror %s",
    async (state, t) => {
      const { server, follow, equal, names, errors } = await setUp(t, [], [Addressed]);
      for (const name of ["a", "b", "c"]) server.put(pod(name, { ip: "1" }));
      const cluster = await follow(addressed);
      expect(names()).toEqual(["a"]);
      if (state === "stopped") await cluster.stop();
      server.remove(pod("b"));
      server.remove(pod("a"));
      if (state === "stopped") await follow(addressed);
      await equal();
      expect(errors).toEqual(Array(2).fill(expect.stringContaining("exists already")));
    },
  );
});

describe.concurrent("sources", () => {
  test("the server filters by namespace and selectors, and an object that leaves them is deleted", async (t) => {
    const { server, follow, names } = await setUp(t, ["unlabelled"]);
    const put = (name, app, nodeName, namespace = "shop") =>
      server.put(pod(name, { spec: { nodeName } }, { labels: { app }, namespace }));
    put("a", "web", "n1");
    put("b", "web", "n2");
    put("c", "web", "n1", "other");
    const selectors = { labelSelector: "app=web", fieldSelector: "spec.nodeName=n1" };
    await follow([{ ...pods, namespace: "shop", ...selectors }]);
    expect(names()).toEqual(["a"]);
    put("a", "db", "n1");
    put("b", "web", "n1");
    await until(() => expect(names()).toEqual(["b"]));
  });

  test("sources share a model by namespace, and rows that none covers any more are deleted", async (t) => {
    const { server, db, follow, names } = await setUp(t);
    for (const name of ["a", "b", "c"]) server.put(pod(name, {}, { namespace: name }));
    const held = async (...namespaces) => {
      await (await follow(namespaces.map((namespace) => ({ ...pods, namespace })))).stop();
      return [names(), db.list(Progress, { sort: ["source"] }).map((it) => it.source)].join(" ");
    };
    expect(await held(undefined)).toBe("a,b,c Pod");
    expect(await held("a", "b")).toBe("a,b Pod:a,Pod:b");
    expect(await held("b")).toBe("b Pod:b");
    expect(await held(undefined)).toBe("a,b,c Pod");
  });

  test("misuse is refused at once, with the fix", async (t) => {
    const Plain = model("Plain", { uid: text("pk") });
    const { db, start, server } = await setUp(t, [], [Pod, Plain]);
    expect(() => start([])).toThrow(/one source or more/);
    expect(() => start([pods, { ...pods, namespace: "a" }])).toThrow(/its own model or namespace/);
    expect(() => start([{ ...pods, kind: undefined }])).toThrow(/kind must be a string/);
    expect(() => start([{ ...pods, apiVersion: "/api/v1" }])).toThrow(/"apps\/v1"/);
    expect(() => start([{ ...pods, labelselector: "a" }])).toThrow(/labelSelector/);
    expect(() => start([{ ...pods, model: Plain }])).toThrow(DefinitionError);
    expect(() => start([widgets])).toThrow(/Widget/);
    expect(() => start([pods], { timeout: 0 })).toThrow(ValidationError);
    expect(() => mirror(db, { token: "hunter2" }, [pods])).toThrow(/not another object\.$/);
    expect(server.requests).toEqual([]);
    start();
    expect(() => start()).toThrow(/Another mirror is writing Pod/);
  });

  test("a store without Progress is refused", async (t) => {
    const { server, path } = await serve(t);
    await using db = await open(path, [Pod]);
    expect(() => mirror(db, configOf(server.kubeconfig()), [pods])).toThrow(/Progress/);
  });

  test("a source that cannot be served says why, and holds up no other", async (t) => {
    const { start, equal, errors } = await setUp(t, ["a"], [Pod, Node, Widget]);
    start([pods, widgets, { ...nodes, namespace: "shop" }]);
    await equal();
    await until(() =>
      expect([...new Set(errors)].sort()).toEqual([
        "Node in shop: Node has no namespaces. Leave namespace out of its source",
        "Widget: the server answered 404: it has no kind Widget in example.com/v1. Check both, or install the CRD",
      ]),
    );
  });
});

describe.concurrent("commits", () => {
  test("a list is applied whole with its version, and nothing of it shows before", async (t) => {
    const { server, db, start, names } = await setUp(t, ["a", "b", "c"]);
    const [reached, held, commits] = [latch(), latch(), []];
    server.pageSize = 2;
    server.fail(
      (it) => it.continue,
      () => reached.release() ?? held,
    );
    db.on("commit", ({ changes }) => commits.push(changes));
    const cluster = start();
    await reached;
    expect([names(), cluster.status[0].state]).toEqual([[], "listing"]);
    held.release();
    await cluster.synced();
    expect(commits).toEqual([4]);
    expect(db.get(Progress, "Pod")).toMatchObject({ resourceVersion: "103", rows: 3 });
  });

  test("the event loop runs during the commit of a large list", async (t) => {
    const { server, db, start } = await setUp(t);
    const spec = { note: "x".repeat(100_000) };
    for (let n = 0; n < 100; n++) server.put(pod(`p${n}`, { spec }));
    expect(await commitsAside(db, () => start().synced())).toBe(true);
    expect(db.count(Pod)).toBe(100);
  });

  test("a restart takes its backlog without listing, in one commit, before it is in sync", async (t) => {
    const { server, db, follow, start, names } = await setUp(t, ["a", "b"]);
    await (await follow()).stop();
    server.remove(pod("a"));
    for (const name of ["b", "c"]) server.put(pod(name));
    const commits = [];
    db.on("commit", ({ changes }) => commits.push(changes));
    await start().synced();
    expect([names(), commits, server.asked("list").length]).toEqual([["b", "c"], [4], 1]);
    expect(db.get(Progress, "Pod")).toMatchObject({ resourceVersion: "105", rows: 2 });
  });

  test("a bookmark moves the saved version, so that a compaction needs no list", async (t) => {
    const { server, db, follow } = await setUp(t, ["a"]);
    const cluster = await follow();
    server.compact();
    server.bookmark();
    await until(() => expect(db.get(Progress, "Pod").resourceVersion).toBe(`${server.version}`));
    await cluster.stop();
    await follow();
    expect(server.asked("list")).toHaveLength(1);
  });
});

describe.concurrent("a restart lists", () => {
  const reasons = {
    "with another selector": () => ({ labelSelector: "app!=db" }),
    "with another row function": () => ({ row: () => ({}) }),
    "where the model was emptied": ({ db }) => db.deleteWhere(Pod, And()),
    "where its Progress was deleted": ({ db }) => db.delete(Progress, "Pod"),
    "where its version is too old": ({ server }) => server.compact(),
    "where its version is too new": ({ server }) => server.restore(101),
  };

  test.for(Object.keys(reasons))("%s", async (reason, t) => {
    const world = await setUp(t, ["a", "b"]);
    const { server, follow, stored, errors } = world;
    await (await follow()).stop();
    await follow([{ ...pods, ...(await reasons[reason](world)) }]);
    expect(stored()).toEqual(server.objects("Pod"));
    expect([server.asked("list").length, errors]).toEqual([2, []]);
  });

  test("from another server", async (t) => {
    const { db, follow, names } = await setUp(t, ["a"]);
    await (await follow()).stop();
    const { server } = await serve(t, ["x", "y"]);
    await mirror(db, configOf(server.kubeconfig()), [pods]).synced();
    expect(names()).toEqual(["x", "y"]);
  });

  test("where the model was migrated, even back to what it was", async (t) => {
    const { server, path, db, config, follow } = await setUp(t, ["a"]);
    await follow();
    await db.close();
    const Wider = model("Pod", { ...resource(), size: int().default(0) });
    await (await open(path, [Wider, Progress])).close();
    await using again = await open(path, [Pod, Progress], { drop: ["Pod.size"] });
    await mirror(again, config, [pods]).synced();
    expect(server.asked("list")).toHaveLength(2);
  });
});

describe.concurrent("stopping", () => {
  const ways = {
    "stop()": ({ cluster }) => cluster.stop(),
    "await using": ({ cluster }) => cluster[Symbol.asyncDispose](),
    "db.close()": ({ db }) => db.close(),
    "the signal": ({ aborter }) => aborter.abort(),
  };

  test.for(Object.keys(ways))("%s ends the mirror and its connections", async (way, t) => {
    const { server, db, follow, errors } = await setUp(t, ["a"]);
    const aborter = new AbortController();
    const cluster = await follow([pods], { signal: aborter.signal });
    await ways[way]({ cluster, db, aborter });
    await until(() =>
      expect([cluster.status[0].state, server.sockets.size]).toEqual(["stopped", 0]),
    );
    expect(errors).toEqual([]);
  });

  test("a stop in a list keeps nothing of it, and synced() rejects", async (t) => {
    const { server, db, start, names } = await setUp(t, ["a", "b"]);
    server.pageSize = 1;
    server.fail((it) => it.continue, "silence");
    const cluster = start();
    await until(() => expect(server.faults).toEqual([]));
    await cluster.stop();
    await expect(cluster.synced()).rejects.toThrow(ClosedError);
    expect([names(), db.count(Progress)]).toEqual([[], 0]);
  });

  test("a signal that has aborted already means no request", async (t) => {
    const { server, start } = await setUp(t);
    const cluster = start([pods], { signal: AbortSignal.abort() });
    await expect(cluster.synced()).rejects.toThrow(ClosedError);
    await cluster.stop();
    expect(server.requests).toEqual([]);
  });
});
