import js from "@eslint/js";
import globals from "globals";

// Files named *.js run in a browser, and tsc checks them too. Files named *.mjs run in Node.
export default [
  { ignores: ["bin/", "local/", "**/testdata/"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error", "no-eval": "error", "no-new-func": "error" } },
  { files: ["**/*.mjs"], languageOptions: { globals: globals.node } },
  {
    files: ["**/*.js"],
    languageOptions: { globals: globals.browser },
    rules: {
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property, message: "Text stays text." })),
      ],
    },
  },
  {
    files: ["epass/web/**/*.js"],
    rules: { "no-restricted-globals": ["error", "localStorage", "sessionStorage", "indexedDB", "caches", "cookieStore"] },
  },
  {
    // Only main.js imports the views, and nothing imports it, so no view can be part of a cycle.
    files: ["epass/web/**/*.js"],
    ignores: ["epass/web/assets/main.js"],
    rules: {
      "no-restricted-imports": ["error", { patterns: [{ group: ["view-*.js", "main.js"], message: "Reach a view through router.js." }] }],
      "no-restricted-syntax": ["error", { selector: "ImportExpression", message: "Import statically." }],
    },
  },
];
