import { readFileSync } from "node:fs";
import { join } from "node:path";
import { transformSync } from "esbuild";
import { expect, test } from "vitest";
import { object, serve } from "./support/cluster.js";
import { eventually, finish, latch, root, start, store } from "./support/harness.js";
import { lacksNats, startNats } from "./support/nats.js";
import { project } from "./support/project.js";

const source = readFileSync(join(root, "examples/mirror.ts"), "utf8");
const { code: compiled } = transformSync(source, { loader: "ts" });
const installed = (...peers) =>
  project({ "mirror.mjs": compiled }, ["@kubernetes/client-node", ...peers]);

const owned = (kind, name, owner, rest = {}, metadata = {}) =>
  object(kind, name, rest, {
    uid: name,
    ownerReferences: owner && [{ uid: owner, controller: true }],
    ...metadata,
  });
const pod = (name, status = "True", metadata = {}) =>
  owned("Pod", name, "set", { status: { conditions: [{ type: "Ready", status }] } }, metadata);

test("the example counts ready Pods through errors, a dropped connection, a kill and a 410", async (t) => {
  const { server, kubeconfig, path } = await serve(t);
  server.pageSize = 2;
  for (const it of [
    owned("Deployment", "web"),
    owned("ReplicaSet", "set", "web"),
    pod("a"),
    pod("b"),
    pod("c", "False"),
    pod("leaving", "True", { deletionTimestamp: "2024-01-01T00:00:00Z" }),
  ])
    server.put(it);
  const held = latch();
  server.fail(
    ({ verb, kind }) => verb === "list" && kind === "Pod",
    403,
    () => held,
  );

  const place = installed();
  const launch = () => start(["mirror.mjs", "--kubeconfig", kubeconfig, "--store", path], place);
  const counts = () => mirror.lines.filter((line) => line.startsWith("shop/web"));
  let mirror = launch();
  await eventually(() => [server.watches.size, server.faults.length]).toEqual([2, 0]);
  held.release();
  await eventually(counts).toEqual(["shop/web: 2 ready"]);
  expect(mirror.lines).toContain('Pod: listed 4, {"created":4,"updated":0,"deleted":0}');
  expect(mirror.stderr).toMatch(/^Pod: the server answered 403: pods is forbidden.*\n$/);

  server.put(pod("c"));
  await eventually(() => counts().at(-1)).toBe("shop/web: 3 ready");
  server.drop();
  server.remove(pod("a"));
  await eventually(() => counts().at(-1)).toBe("shop/web: 2 ready");

  mirror.child.kill("SIGKILL");
  await mirror.exited;
  for (const name of ["d", "e"]) server.put(pod(name));
  server.requests = [];
  mirror = launch();
  await eventually(() => mirror.lines).toEqual(["shop/web: 2 ready", "shop/web: 4 ready"]);
  expect(server.asked("list")).toEqual([]);

  server.drop();
  server.remove(pod("b"));
  server.compact();
  await eventually(() => counts().at(-1)).toBe("shop/web: 3 ready");
  await eventually(() => mirror.lines).toContain(
    'Pod: listed 4, {"created":0,"updated":0,"deleted":1}',
  );

  server.remove(owned("Deployment", "web"));
  await eventually(() => counts().at(-1)).toBe("shop/web: gone");
  mirror.child.kill("SIGTERM");
  expect(await mirror.exited).toBe(0);
  const db = await store(undefined, { readonly: true }, path);
  expect([db.count(db.models.Pod), db.count(db.models.Readiness)]).toEqual([4, 0]);
});

test.skipIf(lacksNats("the example's --nats"))(
  "with --nats only the leader mirrors, and the next resumes without listing",
  async (t) => {
    const [{ server, kubeconfig }, nats] = await Promise.all([serve(t), startNats()]);
    t.onTestFinished(nats.close);
    for (const it of [owned("Deployment", "web"), owned("ReplicaSet", "set", "web"), pod("a")])
      server.put(it);
    const place = installed("@nats-io/jetstream", "@nats-io/transport-node");
    const flags = ["--kubeconfig", kubeconfig, "--nats", `127.0.0.1:${nats.ports[0]}`];
    const launch = (name) => start(["mirror.mjs", ...flags, "--store", name], place);
    const end = async (running) => {
      running.child.kill("SIGTERM");
      expect([await running.exited, running.stderr]).toEqual([0, ""]);
    };

    const first = launch("first.db");
    await eventually(() => first.lines).toContain("shop/web: 1 ready");
    await eventually(() => server.watches.size).toBe(3);
    server.requests = [];
    const second = launch("second.db");
    await eventually(() => second.lines).toContain("shop/web: 1 ready");
    server.put(pod("b"));
    await eventually(() => second.lines).toContain("shop/web: 2 ready");
    expect(server.requests).toEqual([]);

    await end(first);
    server.put(pod("c"));
    await eventually(() => second.lines).toContain("shop/web: 3 ready");
    expect(server.asked("list")).toEqual([]);
    await end(second);
  },
);

test("the example connects to nothing unless a kubeconfig is named", async () => {
  const { code, stderr } = await finish(["mirror.mjs"], installed());
  expect([code, stderr]).toEqual([
    1,
    "Usage: mirror.ts --kubeconfig FILE [--store FILE] [--nats URL]\n",
  ]);
});
