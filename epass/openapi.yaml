openapi: 3.0.3
info:
  title: epassca holder API
  version: "1"
  description: |
    How a holder registers, signs in, renews, recovers and revokes. docs/api.md says how each value is computed.
    Binary values are base64url without padding. A body is at most 16 KiB, and an unknown member is refused.
    Every POST can be sent again, byte for byte, after a lost response.
paths:
  /v1/programs:
    get:
      operationId: listPrograms
      summary: Every program that is in service
      responses:
        "200":
          description: The list, which may be cached for a minute.
          content: {application/json: {schema: {$ref: "#/components/schemas/ProgramList"}}}
        "304": {$ref: "#/components/responses/NotModified"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/questions:
    get:
      operationId: listQuestions
      summary: The recovery questions, and the ways of recovery that are allowed
      responses:
        "200":
          description: The list, which may be cached for a minute.
          content: {application/json: {schema: {$ref: "#/components/schemas/QuestionList"}}}
        "304": {$ref: "#/components/responses/NotModified"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/register:
    post:
      operationId: register
      summary: Turn a ticket into an epass
      parameters:
        - {$ref: "#/components/parameters/Signature"}
        - {$ref: "#/components/parameters/Protocol"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [ticket, user, password, public_key, wallet, code_proof]
              properties:
                ticket: {$ref: "#/components/schemas/Ticket"}
                user: {$ref: "#/components/schemas/Hash"}
                password: {$ref: "#/components/schemas/Password"}
                public_key: {$ref: "#/components/schemas/Point"}
                wallet: {$ref: "#/components/schemas/Wallet"}
                code_proof: {$ref: "#/components/schemas/Hash"}
                answers: {$ref: "#/components/schemas/Answers"}
      responses:
        "200": {$ref: "#/components/responses/Epass"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/login/parameters:
    post:
      operationId: loginParameters
      summary: How to stretch an account's password
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user]
              properties:
                user: {$ref: "#/components/schemas/Hash"}
      responses:
        "200":
          description: The parameters. They are made up for an unknown user.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [kdf]
                properties:
                  kdf: {$ref: "#/components/schemas/KDF"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/login:
    post:
      operationId: login
      summary: Get the wallet and the certificate
      description: With Epass-Current-Signature, it also makes the account accept only signed changes, for good.
      parameters:
        - {$ref: "#/components/parameters/Protocol"}
        - {$ref: "#/components/parameters/CurrentSignature"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user, proof]
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                proof: {$ref: "#/components/schemas/Hash"}
      responses:
        "200": {$ref: "#/components/responses/Login"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/renew:
    post:
      operationId: renew
      summary: Replace the key and the certificate
      description: If `replaces` is no longer the current certificate, nothing changes and the current epass is returned.
      parameters:
        - {$ref: "#/components/parameters/Signature"}
        - {$ref: "#/components/parameters/Protocol"}
        - {$ref: "#/components/parameters/CurrentSignature"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user, proof, replaces, public_key, wallet]
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                proof: {$ref: "#/components/schemas/Hash"}
                replaces: {$ref: "#/components/schemas/Hash"}
                public_key: {$ref: "#/components/schemas/Point"}
                wallet: {$ref: "#/components/schemas/Wallet"}
      responses:
        "200": {$ref: "#/components/responses/Login"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/password:
    post:
      operationId: changePassword
      summary: Put the same key under a new password
      parameters:
        - {$ref: "#/components/parameters/Signature"}
        - {$ref: "#/components/parameters/CurrentSignature"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user, proof, password, wallet]
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                proof: {$ref: "#/components/schemas/Hash"}
                password: {$ref: "#/components/schemas/Password"}
                wallet: {$ref: "#/components/schemas/Wallet"}
      responses:
        "204": {description: The password is changed.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/recovery/data:
    post:
      operationId: changeRecoveryData
      summary: Replace the recovery code or the answers, or remove the answers
      parameters:
        - {$ref: "#/components/parameters/CurrentSignature"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user, proof]
              minProperties: 3
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                proof: {$ref: "#/components/schemas/Hash"}
                code_proof: {$ref: "#/components/schemas/Hash"}
                answers: {$ref: "#/components/schemas/Answers"}
                remove_answers: {type: boolean}
      responses:
        "204": {description: The data is changed.}
        default: {$ref: "#/components/responses/Problem"}
  /v1/recovery/parameters:
    post:
      operationId: recoveryParameters
      summary: An account's questions, by username or by recovery ticket
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              minProperties: 1
              maxProperties: 1
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                ticket: {$ref: "#/components/schemas/Ticket"}
      responses:
        "200":
          description: The questions. They are made up for an unknown user, and for one who chose none.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [questions, kdf]
                properties:
                  questions: {$ref: "#/components/schemas/QuestionIDs"}
                  kdf: {$ref: "#/components/schemas/KDF"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/recover:
    post:
      operationId: recover
      summary: Set a new password, key and recovery code under the same MBUN
      description: A ticket names the account by its MBUN, and `user` is then its username from now on.
      parameters:
        - {$ref: "#/components/parameters/Signature"}
        - {$ref: "#/components/parameters/Protocol"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user, method, proof, password, public_key, wallet, code_proof]
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                method: {$ref: "#/components/schemas/Method"}
                proof: {$ref: "#/components/schemas/Hash"}
                compromised: {type: boolean}
                ticket: {$ref: "#/components/schemas/Ticket"}
                password: {$ref: "#/components/schemas/Password"}
                public_key: {$ref: "#/components/schemas/Point"}
                wallet: {$ref: "#/components/schemas/Wallet"}
                code_proof: {$ref: "#/components/schemas/Hash"}
      responses:
        "200": {$ref: "#/components/responses/Epass"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/revoke:
    post:
      operationId: revoke
      summary: End the epass for good
      description: It also takes a code that was replaced in the last 30 days without being shown.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [user, method, proof]
              properties:
                user: {$ref: "#/components/schemas/Hash"}
                method: {$ref: "#/components/schemas/Method"}
                proof: {$ref: "#/components/schemas/Hash"}
                compromised: {type: boolean}
      responses:
        "200": {$ref: "#/components/responses/Epass"}
        default: {$ref: "#/components/responses/Problem"}
components:
  parameters:
    Signature:
      name: Epass-Signature
      in: header
      required: true
      description: The ES256 signature of the route and the body, by the key in `wallet`.
      schema: {type: string, pattern: "^[A-Za-z0-9_-]{86}$"}
    CurrentSignature:
      name: Epass-Current-Signature
      in: header
      description: |
        The ES256 signature of the login's `state`, the route and the body, by the epass's current key.
        An account that is `signed_only` refuses a change without it.
      schema: {type: string, pattern: "^[A-Za-z0-9_-]{86}$"}
    Protocol:
      name: Epass-Protocol
      in: header
      description: The client signs its changes. A registration or a recovery then makes the account `signed_only`.
      schema: {type: string, enum: ["2"]}
  responses:
    NotModified:
      description: The list still has the ETag in If-None-Match.
    Problem:
      description: A refusal or a failure (RFC 9457).
      headers:
        Retry-After:
          description: The seconds that a lockout or a rate limit lasts.
          schema: {type: integer, minimum: 1}
      content:
        application/problem+json:
          schema:
            type: object
            additionalProperties: false
            required: [type, title, status, detail]
            properties:
              type: {type: string, pattern: "^urn:epassca:problem:[a-z-]+$"}
              title: {type: string}
              status: {type: integer}
              detail: {type: string}
              hint: {type: string}
    Epass:
      description: The certificate.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [mbun, certificate, chain, recovery_by_code]
            properties:
              mbun: {$ref: "#/components/schemas/MBUN"}
              certificate: {$ref: "#/components/schemas/Certificate"}
              chain: {type: array, items: {$ref: "#/components/schemas/Certificate"}}
              recovery_by_code: {type: boolean}
    Login:
      description: The certificate and the wallet that holds its key.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [mbun, certificate, chain, recovery_by_code, wallet, renew]
            properties:
              mbun: {$ref: "#/components/schemas/MBUN"}
              certificate: {$ref: "#/components/schemas/Certificate"}
              chain: {type: array, items: {$ref: "#/components/schemas/Certificate"}}
              recovery_by_code: {type: boolean}
              wallet: {$ref: "#/components/schemas/Wallet"}
              renew: {type: boolean, description: Renewal is due.}
              last_sign_in: {type: string, format: date-time}
              questions: {$ref: "#/components/schemas/QuestionIDs"}
              questions_closed: {type: boolean}
              state: {$ref: "#/components/schemas/Hash"}
              signed_only: {type: boolean, description: "Like `state`, it is sent only after Epass-Protocol."}
  schemas:
    Hash: {type: string, pattern: "^[A-Za-z0-9_-]{43}$", description: 32 bytes.}
    Point: {type: string, pattern: "^[A-Za-z0-9_-]{87}$", description: An uncompressed point on P-256.}
    Wallet: {type: string, pattern: "^[A-Za-z0-9_-]{86,683}$", description: 64 to 512 bytes.}
    Certificate: {type: string, pattern: "^[A-Za-z0-9_-]+$", description: DER.}
    MBUN: {type: string, pattern: "^[0-9a-f]{32}$"}
    Ticket: {type: string, maxLength: 2048, description: A compact JWS.}
    Method: {type: string, enum: [code, answers]}
    QuestionIDs:
      description: In ascending order.
      type: array
      items: {type: string}
      minItems: 5
      maxItems: 5
      uniqueItems: true
    KDF:
      type: object
      additionalProperties: false
      required: [algorithm, iterations, salt]
      properties:
        algorithm: {type: string, enum: [PBKDF2-SHA256]}
        iterations: {type: integer, minimum: 600000, maximum: 10000000}
        salt: {type: string, pattern: "^[A-Za-z0-9_-]{22}$", description: 16 bytes.}
    Password:
      type: object
      additionalProperties: false
      required: [kdf, proof]
      properties:
        kdf: {$ref: "#/components/schemas/KDF"}
        proof: {$ref: "#/components/schemas/Hash"}
    Answers:
      type: object
      additionalProperties: false
      required: [questions, kdf, proof]
      properties:
        questions: {$ref: "#/components/schemas/QuestionIDs"}
        kdf: {$ref: "#/components/schemas/KDF"}
        proof: {$ref: "#/components/schemas/Hash"}
    ProgramList:
      type: object
      additionalProperties: false
      required: [programs]
      properties:
        programs:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [name, origin, display_name, signing_key, encryption_key]
            properties:
              name: {type: string}
              origin: {type: string}
              display_name:
                type: object
                additionalProperties: false
                required: [en, fr]
                properties: {en: {type: string}, fr: {type: string}}
              signing_key: {$ref: "#/components/schemas/Point"}
              encryption_key: {$ref: "#/components/schemas/Point"}
    QuestionList:
      type: object
      additionalProperties: false
      required: [recovery_by_code, recovery_by_answers, questions]
      properties:
        recovery_by_code: {type: boolean}
        recovery_by_answers: {type: boolean}
        questions:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [id, en, fr, answers]
            properties:
              id: {type: string}
              en: {type: string}
              fr: {type: string}
              answers:
                type: array
                items:
                  type: object
                  additionalProperties: false
                  required: [id, en, fr]
                  properties: {id: {type: string}, en: {type: string}, fr: {type: string}}
