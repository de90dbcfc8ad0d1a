"""Tokens for Amazon MSK and Google's managed Kafka, from credentials that their makers' libraries find."""

import base64
import json
import logging
import os
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from types import ModuleType
from typing import Any

from ....sketches.errors import ArgumentError
from ..extras import require
from .oauth import TIMEOUT_SECONDS, Token, TokenError, claims_of

_MSK_HOST = re.compile(r"\.kafka(?:-serverless|-fips)?\.([a-z0-9-]+)\.amazonaws\.com", re.IGNORECASE)
_MSK_OPTIONS = ("awsProfileName", "awsRoleArn", "awsRoleSessionName")
_MSK_HARMLESS = ("awsDebugCreds", "awsStsRegion", "awsMaxRetries", "awsMaxBackOffTimeMs")
# A token states 15 minutes, but ends with the temporary credentials that signed it.
_MSK_SECONDS = 300.0
_GOOGLE_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
_GOOGLE_PRINCIPAL = "GOOGLE_MANAGED_KAFKA_AUTH_PRINCIPAL"

_sessions: dict["AmazonTokens", Any] = {}
"""The credentials that renew themselves, and so keep the name of their session."""

# At the debug level these print signatures and temporary credentials.
for _name in ("botocore.auth", "botocore.parsers"):
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


@dataclass(frozen=True, slots=True)
class AmazonTokens:
    """A source of tokens for MSK's IAM access control, signed with a profile, a role or the default chain."""

    region: str
    profile: str = ""
    role: str = ""
    session: str = ""

    @classmethod
    def of(cls, options: Mapping[str, str], bootstrap: str) -> "AmazonTokens":
        """`options` are those of the JAAS entry."""
        for name in sorted(options.keys() - {*_MSK_OPTIONS, *_MSK_HARMLESS}):
            if name.startswith("aws"):
                raise ArgumentError(
                    f"{name} in `kafka_config` is not supported; put it in an AWS profile, "
                    "and name that with awsProfileName"
                )
        host = _MSK_HOST.search(bootstrap)
        region = host[1].lower() if host else os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION")
        if not region:
            raise ArgumentError(
                f"AWS IAM needs the cluster's region, and {bootstrap} has none; set AWS_REGION"
            )
        _signer()
        return cls(region, *(options.get(name, "") for name in _MSK_OPTIONS))

    def fetch(self) -> Token:
        signer = _signer()
        from botocore import exceptions
        from botocore.credentials import CredentialProvider

        try:
            if self.role and not self.profile:
                session = self.session or signer.DEFAULT_STS_SESSION_NAME
                token, _ = signer.generate_auth_token_from_role_arn(self.region, self.role, session)
            else:
                provider = CredentialProvider()
                provider.load = self._credentials
                token, _ = signer.generate_auth_token_from_credentials_provider(self.region, provider)
        except (
            AttributeError,
            ValueError,
            exceptions.NoCredentialsError,
        ):  # the signer does not check for None
            raise TokenError(
                "found no AWS credentials; set AWS_PROFILE, or give this machine a role"
            ) from None
        except (exceptions.BotoCoreError, exceptions.ClientError, OSError, RuntimeError) as error:
            lasting = isinstance(error, exceptions.ProfileNotFound | exceptions.ParamValidationError)
            raise TokenError(f"cannot get AWS credentials: {error}", lasting) from None
        return Token.of(token, _MSK_SECONDS)

    def _credentials(self) -> Any:
        """A session's name is part of the principal. Plain keys are read anew, as they may be rotated."""
        from botocore.credentials import RefreshableCredentials
        from botocore.session import Session

        found = _sessions.get(self) or Session(profile=self.profile or None).get_credentials()
        if isinstance(found, RefreshableCredentials):
            _sessions[self] = found
        return found and found.get_frozen_credentials()


@dataclass(frozen=True, slots=True)
class GoogleTokens:
    """A source of tokens for Google's Managed Service for Apache Kafka, by application default credentials.

    The service takes an access token as the last part of a JWT, in place of a signature.
    """

    def __post_init__(self) -> None:
        _google_auth()

    def fetch(self) -> Token:
        auth = _google_auth()
        from google.auth.transport.requests import Request

        try:
            credentials, _ = auth.default(scopes=[_GOOGLE_SCOPE])
            credentials.refresh(partial(Request(), timeout=TIMEOUT_SECONDS))
        except auth.exceptions.GoogleAuthError as error:
            lasting = isinstance(error, auth.exceptions.RefreshError) and not error.retryable
            cause = error.args[0] if error.args else type(error).__name__
            raise TokenError(f"cannot get Google's default credentials: {cause}", lasting) from None
        principal = (
            os.getenv(_GOOGLE_PRINCIPAL)
            or getattr(credentials, "service_account_email", None)
            or claims_of(getattr(credentials, "id_token", None) or "").get("email")
        )
        if not principal:
            raise TokenError(f"Google's default credentials name no account; set {_GOOGLE_PRINCIPAL}", True)
        if credentials.expiry is None:
            raise TokenError("Google's default credentials gave a token with no expiry", True)
        now, end = int(time.time()), int(credentials.expiry.replace(tzinfo=UTC).timestamp())
        header = {"typ": "JWT", "alg": "GOOG_OAUTH2_TOKEN"}
        claims = {"exp": end, "iat": now, "iss": "Google", "scope": "kafka", "sub": principal}
        parts = (json.dumps(header), json.dumps(claims), credentials.token)
        token = b".".join(base64.urlsafe_b64encode(part.encode()).rstrip(b"=") for part in parts)
        return Token.of(token.decode(), end - time.time())


def _signer() -> ModuleType:
    return require("aws_msk_iam_sasl_signer.MSKAuthTokenProvider", "aws", "a login with AWS IAM")


def _google_auth() -> ModuleType:
    return require("google.auth", "gcp", "a login to Google's managed Kafka")
