import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { transformSync } from "esbuild";
import { describe, expect, test } from "vitest";
import { object, pod, serve } from "./support/cluster.js";
import { eventually, finish, latch, root, start, store } from "./support/harness.js";
import { project } from "./support/project.js";

const CLIENT = ["@kubernetes/client-node"];

test("the opening program of the manual counts Pods by Node, answers its probe and ends at SIGTERM", async (t) => {
  const { server, kubeconfig } = await serve(t);
  const place = (name) => server.put(pod(name, { spec: { nodeName: "n1" } }));
  server.put({ kind: "Node", metadata: { name: "n1" } });
  ["a", "b"].forEach(place);
  const [sample] = readFileSync(join(root, "docs/kubernetes.md"), "utf8").match(
    /(?<=^```ts\n).*?(?=^```$)/ms,
  );
  const free = '.listen(0, "127.0.0.1", () => console.error(probe.address().port))';
  const { code } = transformSync(sample.replace(".listen(8080)", free), { loader: "ts" });
  const env = { ...process.env, KUBECONFIG: kubeconfig, FORCE_COLOR: "0" };
  const program = start(["main.mjs"], { ...project({ "main.mjs": code }, CLIENT), env });
  await eventually(() => program.lines).toEqual(["n1 2"]);
  place("c");
  await eventually(() => program.lines).toEqual(["n1 2", "n1 3"]);
  expect((await fetch(`http://127.0.0.1:${Number(program.stderr)}`)).status).toBe(200);
  program.child.kill("SIGTERM");
  expect(await program.exited).toBe(0);
});

/** Runs `code` where no client package is installed, with a KubeConfig of its own. */
function withoutClient(server, code, flags = []) {
  const [{ cluster }] = JSON.parse(server.kubeconfig()).clusters;
  const program = `
    import { model, open } from "modelwatch";
    import { mirror, Progress, resource } from "modelwatch/kubernetes";
    const config = {
      getCurrentCluster: () => ({ server: "${server.url}" }),
      async applyToHTTPSOptions(options) {
        options.ca = Buffer.from("${cluster["certificate-authority-data"]}", "base64");
        options.headers.authorization = "Bearer ${server.token}";
      },
    };
    const sources = ["Pod", "Secret", "Node", "Event"].map((kind) => (
      { model: model(kind, resource()), apiVersion: "v1", kind }
    ));
    const db = await open("store.db", [...sources.map((it) => it.model), Progress]);
    ${code}`;
  return start([...flags, "main.mjs"], project({ "main.mjs": program }));
}

test("both entries work without the client package, and a process ends by itself once its mirror stops", async (t) => {
  const { server } = await serve(t, ["a"]);
  server.fail(({ kind }) => kind === "Secret", "silence");
  server.fail(({ kind }) => kind === "Node", { code: 429, retryAfter: 500 });
  server.fail(({ kind }) => kind === "Event", { stall: 20 });
  const program = withoutClient(
    server,
    `const cluster = mirror(db, config, sources, { error: () => console.log("refused") });
     process.once("SIGTERM", async () => {
       console.log(cluster.status.map((it) => it.state).join());
       await cluster.stop();
     });`,
  );
  const seen = () => [server.watches.size, server.faults, program.lines];
  await eventually(seen).toEqual([1, [], ["refused"]]);
  program.child.kill("SIGTERM");
  expect([await program.exited, program.stderr]).toEqual([0, ""]);
  expect(program.lines[1]).toMatch(/^\w+,listing,retrying,listing$/);
});

test("a list is not held in memory, while it is read or afterwards", async (t) => {
  const { server } = await serve(t);
  const [count, size, lists] = [120, 100_000, 4];
  for (let at = 0; at < count; at++) server.put(pod(`p${at}`, { text: "x".repeat(size) }));
  server.pageSize = 50;
  const program = withoutClient(
    server,
    `const used = () => (gc(), gc(), process.memoryUsage().heapUsed + process.memoryUsage().external);
     let [most, seen] = [0, 0];
     const before = used();
     const row = () => {
       if (++seen % ${count} === 0) most = Math.max(most, used() - before);
       if (seen === ${count * lists}) cluster.stop().then(() => console.log(most));
       return {};
     };
     const cluster = mirror(db, config, [{ ...sources[0], row }], { relist: 1 });`,
    ["--expose-gc"],
  );
  expect([await program.exited, program.stderr]).toEqual([0, ""]);
  expect(Number(program.lines[0])).toBeLessThan((count * size) / 2);
});

describe("modelwatch mirror", () => {
  const command = (...args) => [join(root, "dist/cli/main.js"), "mirror", ...args];
  const failure = async (args, options = {}) => {
    const { code, stdout, stderr } = await finish(args, options);
    expect([code, stdout]).toEqual([1, ""]);
    return stderr;
  };

  test("says how many objects have come while it lists", async (t) => {
    const names = Array.from({ length: 501 }, (_, n) => `p${n}`);
    const { server, kubeconfig, path } = await serve(t, names);
    const held = latch();
    server.fail(
      (request) => request.continue,
      () => held,
    );
    const program = start(command(path, "pods", "--kubeconfig", kubeconfig));
    await eventually(() => program.stderr).toContain("Listing: Pod 500");
    held.release();
    await eventually(() => program.lines.join()).toContain("In sync: 501 Pod.");
  });

  test("mirrors kinds that are spelled as for kubectl, until it is stopped, and then resumes", async (t) => {
    const { server, kubeconfig, path, place } = await serve(t, ["unlabelled"]);
    const labels = { app: "web" };
    server.installWidgets();
    for (const kind of ["Pod", "Deployment", "Widget"]) {
      for (const namespace of ["shop", "lab"]) {
        server.put(object(kind, "a", {}, { labels, namespace }));
      }
    }
    server.put({ kind: "Node", metadata: { name: "n1", labels } });
    server.fail("list", 403);
    // The default kubeconfig is not the one that is named.
    const other = await serve(t);
    const env = { ...process.env, KUBECONFIG: other.kubeconfig, HOME: place };
    const run = (kinds) =>
      start(
        command(
          path,
          ...kinds.split(" "),
          "--kubeconfig",
          kubeconfig,
          "-n",
          "shop",
          "-l",
          "app=web",
        ),
        { env },
      );

    const first = run(
      "po,pods deploy Node widgets.example.com replicasets.v1.apps ev events.events.k8s.io",
    );
    await eventually(() => first.lines).toEqual([
      "In sync: 1 Pod, 1 Deployment, 1 Node, 1 Widget, 0 ReplicaSet, 0 Event, 0 Event.v1.events.k8s.io. " +
        "Watching for changes; Ctrl-C stops.",
    ]);
    expect(first.stderr).toMatch(/^warning: .*the server answered 403: .*\n/m);
    const db = await store(undefined, { readonly: true }, path);
    server.put(pod("b", {}, { labels }));
    await eventually(() => db.count(db.models.Pod)).toBe(2);
    first.child.kill("SIGINT");
    expect(await first.exited).toBe(0);

    server.put(pod("c", {}, { labels }));
    server.requests = [];
    const second = run("pod");
    await eventually(() => second.lines[0]).toMatch(/^In sync: 3 Pod\./);
    second.child.kill("SIGTERM");
    expect(await second.exited).toBe(0);
    expect([server.asked("list"), other.server.requests]).toEqual([[], []]);
    expect(db.count(db.models.Deployment)).toBe(1);
  });

  test("says in one line what is wrong with a kind or a kubeconfig, and makes no file", async (t) => {
    const { server, kubeconfig, path, place } = await serve(t);
    const written = (name, text) => {
      writeFileSync(join(place, name), text);
      return join(place, name);
    };
    const cases = [
      ["gadgets", kubeconfig, /has no kind gadgets\. kubectl api-resources lists them/],
      ["cs", kubeconfig, /does not let componentstatuses be watched/],
      ["po", written("stale", server.kubeconfig({ user: { token: "hunter2" } })), /401/],
      ["po", written("broken", "users:\n- token: hunter2\n  }: ["), /Cannot read the kubeconfig/],
      ["po", written("empty", "clusters: []"), /has no current cluster/],
    ];
    await Promise.all(
      cases.map(async ([kind, config, reason]) => {
        const stderr = await failure(command(path, kind, "--kubeconfig", config));
        expect(stderr).toMatch(reason);
        expect(stderr).toMatch(/^error: (?!.*hunter2).*\n$/);
      }),
    );
    expect(existsSync(path)).toBe(false);
  });

  test("needs a kubeconfig to be named", async () => {
    expect(await failure(command("store.db", "pods"))).toMatch(/required option '--kubeconfig/);
  });

  test("says how to install the client package where that is missing", async () => {
    const args = "node_modules/modelwatch/dist/cli/main.js mirror store.db po --kubeconfig config";
    expect(await failure(args.split(" "), project({}))).toBe(
      "error: mirror needs the Kubernetes client. Run npm install @kubernetes/client-node@1.\n",
    );
  });

  test("names the remedy where the client package cannot load on this Node", async () => {
    const args = "node_modules/modelwatch/dist/cli/main.js mirror store.db po --kubeconfig config";
    const broken = {
      "node_modules/@kubernetes/client-node/index.js": "throw new TypeError('no bind')",
    };
    expect(await failure(args.split(" "), project(broken))).toMatch(
      /^error: .* \(no bind\)\. .* Node 22\.19\. Run npm install @kubernetes\/client-node@1\.\n$/,
    );
  });
});
