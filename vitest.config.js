import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = fileURLToPath(new URL("src", import.meta.url));

// The tests reach only their own servers. With this set, each of their processes would first spend
// a tenth of a second on reading certificates.
delete process.env.NODE_EXTRA_CA_CERTS;

export default defineConfig({
  resolve: {
    alias: [{ find: /^modelwatch(\/\w+)?$/, replacement: `${source}$1/index.ts` }],
  },
  test: {
    include: ["test/**/*.test.ts"],
    maxWorkers: "100%",
    testTimeout: process.env.MODELWATCH_LONG ? 1_800_000 : 60_000,
    hookTimeout: 60_000,
  },
});
